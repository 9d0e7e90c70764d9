import jax, jax.numpy as jnp, jaxsimopt as jso


def day(stock, key):
    demand = jnp.array([40.0, 90.0]) * jax.random.exponential(key, (2,))
    return jnp.sum(9 * jnp.minimum(stock, demand) - 5 * stock)


problem = jso.Problem(day, jso.Box([0, 0], [300, 300]), maximize=True)
print(jso.solve(problem, budget=20_000))
