import jax
import jaxsimopt as jso


def system(x, key):
    return x**2 - 4 + jax.random.normal(key)


result = jso.find_roots(system, jso.Box([-5], [5]), budget=50_000)
print(result.roots, result.stderr, result.hits, result.miss_probability)
