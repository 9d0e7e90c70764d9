import jax
import jax.numpy as jnp

import jaxsimopt as jso

space = jso.Mixed(
    {
        "servers": jso.Integer(1, 20),
        "rate": jso.Real(1e-4, 10, log=True),
        "rule": jso.Choice(["fifo", "edd"]),
        "split": jso.Shares(3),
    },
    where=lambda x: 300 * x["servers"] + 100 * x["rate"] - 4000,
)


def cost(x, key):
    delay = jnp.array([90.0, 60.0])[x["rule"]] / x["servers"]
    upkeep = jnp.log10(x["rate"] / 0.3) ** 2 + 9 * jnp.sum(x["split"] ** 2)
    return delay + x["servers"] + upkeep + jax.random.normal(key)


problem = jso.Problem(cost, space)
result = jso.solve(problem, budget=200)
print(result.x["servers"], result.x["rule"])
print(jso.estimate(problem, result.x | {"rule": "fifo"}, replications=100))


disc = jso.Box([-1, -1], [1, 1], where=lambda x: jnp.sum(x**2) - 1)
crews = jso.Lattice([0, 0, 0], [30, 30, 30], A_eq=[[2, 3, 5]], b_eq=[60])
