import jax
import jax.numpy as jnp

import jaxsimopt as jso


def queue(x, key):
    gaps, work = jax.random.exponential(key, (2, 200))

    def next_wait(wait, change):  # Lindley's recursion
        return jnp.maximum(wait + change, 0), wait

    _, waits = jax.lax.scan(next_wait, 0.0, work / x[0] - gaps)
    return waits.mean() + 0.5 * x[0]


print(jso.estimate(jso.Problem(queue, jso.Box([1], [9])), [2.0], replications=10_000))
