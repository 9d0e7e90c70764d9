import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimopt as jso

LINE = jso.Lattice([0], [9])


def bowl(x, key):
    return (x[0] - 3.0) ** 2 + jax.random.normal(key)


@pytest.mark.parametrize(
    ("oracle", "message"),
    [
        (lambda x: x[0], r"oracle\(x, key\)"),
        (lambda x, key: np.asarray(x).sum(), "jax.numpy.*HostOracle"),
        (lambda x, key: float(x[0]), "jax.numpy.*HostOracle"),
        (lambda x, rng: rng.normal(), "jax.random.*HostOracle"),
        (lambda x, key: np.random.default_rng(key).normal(), "HostOracle"),
        (lambda x, key: 1.0 if x[0] > 0 else 0.0, "jnp.where.*HostOracle"),
        (lambda x, key: jnp.zeros(3), "must be a scalar"),
        (lambda x, key: (1.0, 2.0, 3.0), "tuple of 3"),
        (lambda x, key: None, "returned None"),
    ],
)
def test_a_wrong_oracle_is_told_what_to_write(oracle, message):
    with pytest.raises(TypeError, match=message):
        jso.solve(jso.Problem(oracle, LINE), budget=100)


def test_numpy_randomness_in_a_jax_oracle_is_refused_rather_than_frozen():
    rng = np.random.default_rng(0)
    with pytest.raises(TypeError, match=r"ignores its key.*HostOracle"):
        jso.solve(jso.Problem(lambda x, key: x[0] + rng.normal(), LINE), budget=100)


def test_a_mismatch_names_the_solvers_that_fit():
    with pytest.raises(ValueError, match=r"SPSA searches a Box, not a Lattice.*RSPLINE"):
        jso.solve(jso.Problem(bowl, LINE), jso.solvers.SPSA(), budget=100)


def test_old_keys_float_budgets_and_numpy_bounds_are_accepted():
    problem = jso.Problem(bowl, jso.Lattice(np.zeros(1), 9))
    old = jso.run(jso.solvers.RSPLINE(), problem, jax.random.PRNGKey(5), 1e2)
    new = jso.run(jso.solvers.RSPLINE(), problem, jax.random.key(5), 100)
    np.testing.assert_array_equal(old.history.x, new.history.x)


def test_float32_data_works_under_x64(float64):
    data = np.float32([1, 2, 3])
    problem = jso.Problem(lambda x, key: jax.random.choice(key, data), jso.Box(data[:1], data[1:2]))
    assert abs(jso.estimate(problem, data[:1], replications=1000).objective.mean - 2) < 4 * 0.026


def test_history_holds_the_recommendation_at_each_checkpoint():
    problem, solver = jso.Problem(bowl, jso.Lattice([0], [999])), jso.solvers.RSPLINE()
    trace = jso.run(solver, problem, jax.random.key(0), 100)
    state = solver.init(problem, jax.random.key(0), 100)
    path = {0: state.x}
    while state.running:
        state = solver.step(problem, state)
        path[int(state.replications)] = state.x
    expected = [path[max(n for n in path if n <= limit)] for limit in trace.history.replications]
    assert len(np.unique(expected)) > 3
    np.testing.assert_array_equal(trace.history.x, expected)


def test_importing_changes_no_setting_and_starts_no_back_end():
    # Choosing the device count fails once a back end has started.
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxsimopt
assert dict(jax.config.values) == before
assert not {"pandas", "matplotlib", "distributed", "simopt"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
assert len(jax.devices("cpu")) == 3
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 0
