import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from jax.tree_util import Partial

import jaxsimopt as jso
from tests.sweeps.models import Walk, bowl, problem

SHARDED = """
import jax
jax.config.update("jax_num_cpu_devices", 4)
import jaxsimopt as jso, numpy as np, re
from jax.sharding import NamedSharding, PartitionSpec as P
from tests.sweeps.models import Walk, problem

def check(function, expected, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    assert not re.search("all-reduce|all-gather|all-to-all|collective-", compiled.as_text())
    np.testing.assert_allclose(compiled(*arguments), expected, atol=1e-5)

# Before JAX 0.9, explicit axes must be asked for.
old = jax.__version_info__ < (0, 9)
kinds = (jax.sharding.AxisType.Explicit,) if old else None
keys = jax.random.split(jax.random.key(0), 8)
mesh = jax.make_mesh((4,), ("runs",), axis_types=kinds)
sharded = jax.device_put(keys, NamedSharding(mesh, P("runs")))
built = problem()
for solver, model in [(Walk(), built), (jso.solvers.RSPLINE(), jso.problems.bus_scheduling())]:
    runs = jax.vmap(lambda key: jso.run(solver, model, key, 100).x)
    expected = jax.jit(runs)(keys)
    check(runs, expected, sharded)
    each = jax.shard_map(runs, mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
    check(each, expected, sharded)

def answer(centre, key):
    return jso.run(Walk(), problem(centre), key, 100).x

centres = np.float32([1, 2])
for grid in (
    jax.vmap(jax.vmap(answer, (None, 0)), (0, None)),
    jax.vmap(jax.vmap(answer, (0, None)), (None, 0)),
):
    expected = jax.jit(grid)(centres, keys)
    check(grid, expected, centres, sharded)
    with jax.set_mesh(mesh):
        check(grid, expected, centres, sharded)

def resumed(key):
    return jso.resume(Walk(), built, Walk().init(built, key, 100)).x

def closed_over(centre):
    model = jso.Problem(lambda x, key: (x[0] - centre) ** 2, built.space)
    return jso.run(Walk(), model, jax.random.key(0), 100).x

levels = np.linspace(0, 1, 8, dtype="f4")
for function, values in [(jax.vmap(resumed), keys), (jax.vmap(closed_over), levels)]:
    expected, split = function(values), jax.device_put(values, sharded.sharding)
    if values is levels or not old:  # an old JAX raises on a `vmap` of `init` along such an axis
        np.testing.assert_allclose(function(split), expected, atol=1e-5)
    each = jax.shard_map(function, mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
    if values is keys or jax.__version_info__ < (0, 11):  # later, only Partial may bind it
        check(each, expected, split)
"""


@pytest.mark.slow
def test_runs_on_a_default_mesh_are_those_of_one_device_and_exchange_nothing():
    command, root = [sys.executable, "-c", SHARDED], Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.hessian])
def test_differentiating_a_simulation_is_refused_with_what_to_use(transform):
    def mean(centre, x):
        model = jso.Problem(Partial(bowl, centre), problem().space)
        return jso.simulate(model, jso.Request(x[None], jax.random.key(0), 9)).mean[0, 0]

    def answer(centre, x):
        return jso.run(Walk(), problem(centre), jax.random.key(0), 20).x[0]

    for function, argument in [(mean, 0), (jax.jit(mean), 1), (answer, 0)]:
        with pytest.raises(TypeError, match="gradients=True"):
            transform(function, argument)(1.0, jnp.zeros(2))


def rounded_products(function, *arguments):
    return rounded_in(
        jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    )


def rounded_in(module):
    products = re.findall(r"stablehlo\.dot_general.*f32>", module)
    return [line for line in products if "[HIGHEST, HIGHEST]" not in line]


@pytest.mark.slow
def test_root_findings_products_keep_their_digits():
    def roots(key):
        return jso.roots.search(lambda x, key: x**2 - 1, jso.Box([-2, -2], 2), key, 9999).roots

    assert not rounded_products(roots, jax.random.key(0))


@pytest.mark.parametrize("kind", [jso.Box, jso.Lattice])
def test_a_spaces_products_keep_their_digits_and_the_oracles_are_left_alone(kind):
    space, x = kind([0, 0], [9, 9], A=[[1, 2]], b=[9]), jnp.ones(2)
    methods = [space.contains, space.project, lambda _: space.sample(jax.random.key(0))]
    assert not rounded_products(lambda x: [method(x) for method in methods], x)
    model = jso.Problem(lambda x, key: jnp.tile(x, 40) @ jnp.tile(x, 40), problem().space)
    assert rounded_products(lambda key: jso.run(Walk(), model, key, 9).x, jax.random.key(0))
