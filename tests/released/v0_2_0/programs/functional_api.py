import jax
import jax.numpy as jnp

import jaxsimopt as jso


def cost(x, key):
    return jnp.sum((x - 1 + jax.random.normal(key, x.shape)) ** 2)


problem = jso.Problem(cost, jso.Box([-5, -5], [5, 5]))


def answer(step_size, key):
    return jso.run(jso.solvers.SPSA(step_size=step_size), problem, key, 1000).x


keys = jax.random.split(jax.random.key(0), 8)
answers = jax.jit(jax.vmap(jax.vmap(answer, (None, 0)), (0, None)))(jnp.array([0.1, 1.0]), keys)
assert answers.shape == (2, 8, 2)


mesh = jax.make_mesh((1,), ("runs",))  # or (jax.device_count(),)
sharded = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("runs")))
answers = jax.jit(jax.vmap(answer, (None, 0)))(0.1, sharded)


solver = jso.solvers.SPSA()
state = solver.init(problem, jax.random.key(0), 100)
while state.running:
    request = solver.ask(state)  # rows of: point, stream key, offset, count
    state = solver.tell(state, jso.simulate(problem, request))  # or solver.step(problem, state)
print(solver.recommend(state))


class CompassState(jso.State):
    step: jax.Array


class CompassSearch(jso.Solver):
    """Poll each axis both ways. If nothing is better, halve the step and sample more."""

    first_step: float = 1.0

    spaces = (jso.Box,)

    def start(self, state, key):
        return CompassState.extend(state, step=self.first_step)

    def propose(self, state, key):
        axes = jnp.eye(state.space.dimension)
        moves = jnp.vstack([0 * axes[:1], axes, -axes])
        points = jax.vmap(state.space.project)(state.x[None] + state.step * moves)
        return jso.Request(points, key, 10 * self.first_step / state.step)  # one key for all rows

    def update(self, state, estimates, key):
        best = jnp.argmin(estimates.objective)
        step = jnp.where(best == 0, state.step / 2, state.step)
        return state.replace(x=state.request.points[best], step=step, iteration=state.iteration + 1)


result = jso.solve(problem, CompassSearch(), budget=5000)
assert abs(result.x - 1).max() < 0.5
