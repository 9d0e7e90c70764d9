from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxsimopt as jso
from tests.sweeps.models import Walk

BOX = jso.Box([-3, -3], [3, 3])


def bowl(x, rng):
    return np.sum((x - 1 + 0.3 * rng.normal(size=2)) ** 2)


def test_every_call_is_counted_and_rows_share_random_numbers():
    calls = []

    def recording(x, rng):
        calls.append(rng.random())
        return -bowl(x, rng)

    problem = jso.Problem(jso.HostOracle(recording), BOX, maximize=True)
    result = jso.solve(problem, Walk(), budget=400)
    assert len(calls) == result.replications + result.post_replications == 440
    assert calls[:2] == calls[2:4]
    assert not set(calls[:400]) & set(calls[400:])
    assert np.abs(result.x - 1).max() < 0.7
    assert result.objective.mean < 0


def test_an_executor_changes_nothing():
    alone = jso.solve(jso.Problem(jso.HostOracle(bowl), BOX), Walk(), budget=100)
    with ThreadPoolExecutor(2) as pool:
        shared = jso.solve(
            jso.Problem(jso.HostOracle(bowl, executor=pool), BOX), Walk(), budget=100
        )
    np.testing.assert_array_equal(alone.history.x, shared.history.x)
    assert alone.objective.mean == shared.objective.mean


def test_an_exception_names_the_call_and_keeps_the_run():
    mended = False

    def fragile(x, rng):
        if x[0] > 0.5 and not mended:
            raise KeyError(rng.random())
        return bowl(x, rng)

    problem = jso.Problem(jso.HostOracle(fragile), BOX)
    with pytest.raises(jso.SimulationError, match=r"KeyError.*at x = .*default_rng") as caught:
        jso.solve(problem, Walk(), budget=400)
    error = caught.value
    assert error.x[0] > 0.5
    assert np.random.default_rng(error.seed).random() == error.__cause__.args[0]
    assert error.trace.replications > 0
    mended = True
    finished = jso.resume(error.solver, problem, error.trace.state)
    np.testing.assert_array_equal(finished.x, jso.solve(problem, Walk(), budget=400).x)


def test_constraints_are_discovered_by_solve_and_by_sweep():
    def limited():
        oracle = jso.HostOracle(lambda x, rng: (x[0], [3.5 - x[0] + 0.1 * rng.normal()]))
        return jso.Problem(oracle, jso.Lattice([0], [20]))

    result = jso.solve(limited(), jso.solvers.RSPLINE(), budget=300)
    assert (result.x[0], round(result.feasibility, 3)) == (4, 1)
    final = jso.sweep(limited(), jso.solvers.RSPLINE(), budget=300, macroreps=2).final()
    assert final["objective"].tolist() == [4, 4]


def test_the_default_solver_needs_no_gradients_from_the_host():
    result = jso.solve(jso.Problem(jso.HostOracle(bowl), BOX), budget=1000)
    assert np.abs(result.x - 1).max() < 0.2


def test_a_pure_run_says_what_to_use_instead():
    with pytest.raises(TypeError, match="Use solve"):
        jso.run(Walk(), jso.Problem(jso.HostOracle(bowl), BOX), jax.random.key(0), 100)


def test_scenarios_are_drawn_uniformly_and_stay_together():
    record = {"price": [1.0, 2.0, 6.0], "demand": np.array([6, 3, 1])}
    oracle = jso.ScenarioOracle(lambda x, day: (day["price"], day["price"] * day["demand"]), record)
    sampled = jso.estimate(jso.Problem(oracle, BOX), [0, 0], replications=2000)
    assert abs(sampled.objective.mean - 3) < 4 * sampled.objective.stderr
    assert sampled.constraints.interval == (6, 6)
    with pytest.raises(ValueError, match="same number"):
        jso.ScenarioOracle(max, ([1, 2], [1]))
