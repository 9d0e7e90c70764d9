import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats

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


@pytest.mark.slow
def test_constraints_are_discovered_by_solve_and_by_sweep():
    def limited():
        oracle = jso.HostOracle(lambda x, rng: (x[0], [3.5 - x[0] + 0.1 * rng.normal()]))
        return jso.Problem(oracle, jso.Lattice([0], [20]))

    result = jso.solve(limited(), jso.solvers.RSPLINE(), budget=300)
    assert (result.x[0], round(result.feasibility, 3)) == (4, 1)
    final = jso.sweep(limited(), jso.solvers.RSPLINE(), budget=300, macroreps=2).final()
    assert final["objective"].tolist() == [4, 4]


@pytest.mark.slow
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


def test_a_large_constant_changes_neither_the_answer_nor_the_means():
    def shifted(x, rng):
        return 1e9 + bowl(x, rng)

    plain, large = (jso.Problem(jso.HostOracle(fn), BOX) for fn in (bowl, shifted))
    first, second = (jso.solve(problem, Walk(), budget=400) for problem in (plain, large))
    np.testing.assert_array_equal(first.x, second.x)
    assert second.objective.mean - 1e9 == pytest.approx(first.objective.mean, abs=1e-6)
    first, second = (jso.sweep(p, Walk(), budget=80, macroreps=1).final() for p in (plain, large))
    np.testing.assert_allclose(second["objective"] - 1e9, first["objective"], atol=1e-6)
    with pytest.warns(RuntimeWarning, match="stepped in float32"):
        Walk().step(large, Walk().init(large, jax.random.key(0), 9))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "holds"),
    [
        (jso.Box([-0.7, 0], [0.1, 0.3]), lambda x: -0.7 <= x[0] <= 0.1 and x[1] <= 0.3),
        (jso.Box([0, 0], 1, A=[[1, 1]], b=[1]), lambda x: x[0] + x[1] <= 1 and min(x) >= 0),
        (jso.Box([0, 0], 1, A=[[0.3, 0.7]], b=[0.1]), lambda x: 0.3 * x[0] + 0.7 * x[1] <= 0.1),
        (jso.Box([0, 0], 1, A=[[1, 1], [-1, -1]], b=[1, -1]), lambda x: x[0] + x[1] == 1),
    ],
)
def test_the_simulator_is_called_inside_the_space_in_float64(space, holds):
    problem = jso.Problem(
        jso.HostOracle(lambda x, rng: -x[0] - 2 * x[1] if holds(x) else 1 / 0), space
    )
    result = jso.solve(problem, Walk(), budget=200)
    assert all(map(holds, result.history.x))
    far = 2 * jax.random.normal(jax.random.key(0), (200, 2))
    jso.simulate(problem, jso.Request(jax.vmap(space.project)(far), jax.random.key(0), 1))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: (random.seed(42), random.random())[1],
        lambda rng: (np.random.seed(43), np.random.rand() + rng.random())[1],  # noqa: NPY002
        lambda rng: np.random.default_rng(42).normal(),
        lambda rng: random.Random(42).random(),
    ],
)
def test_a_simulator_that_seeds_itself_is_warned_of(draw):
    problem = jso.Problem(jso.HostOracle(lambda x, rng: x[0] + draw(rng)), BOX)
    with pytest.warns(RuntimeWarning, match="draws are frozen"):
        jso.estimate(problem, [0, 0], replications=30)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: 0.0,
        lambda rng: scipy.stats.norm.cdf(0.0),
        lambda rng: random.random() < 1e-9,
        lambda rng: (random.seed(int(rng.integers(2**32))), random.random() < 1e-9)[1],
    ],
)
def test_an_output_that_merely_does_not_vary_is_not(draw):
    jso.estimate(
        jso.Problem(jso.HostOracle(lambda x, rng: draw(rng)), BOX), [0, 0], replications=30
    )


@pytest.mark.parametrize("output", [None, pd.NA, "1", np.ma.masked, 1j, (1.0, [None]), (1.0, 2.0)])
def test_one_unusable_output_names_the_point_and_keeps_the_run(output):
    calls = itertools.count()
    oracle = jso.HostOracle(lambda x, rng: output if next(calls) == 150 else bowl(x, rng))
    with pytest.raises(jso.SimulationError, match="at x = ") as caught:
        jso.solve(jso.Problem(oracle, BOX), Walk(), budget=400)
    assert caught.value.x.shape == (2,)
    assert caught.value.trace.replications == 148


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, rng: random.Random(rng),
        lambda x, rng: np.random.RandomState(rng),
        lambda x, rng: rng + 1,
    ],
)
def test_a_simulator_that_wants_an_integer_seed_is_told_how_to_get_one(fn):
    with pytest.raises(jso.SimulationError, match=r"int\(rng.integers"):
        jso.estimate(jso.Problem(jso.HostOracle(fn), BOX), [0, 0], replications=2)


def test_a_broken_off_run_is_saved_and_resumed_with_its_digits(tmp_path):
    calls = itertools.count()
    oracle = jso.HostOracle(lambda x, rng: None if next(calls) == 50 else 1e9 + bowl(x, rng))
    problem = jso.Problem(oracle, BOX)
    with pytest.raises(jso.SimulationError) as caught:
        jso.solve(problem, Walk(), budget=200)
    jso.save_state(tmp_path / "run.npz", caught.value.trace.state)
    state = jso.load_state(tmp_path / "run.npz", like=Walk().init(problem, jax.random.key(0), 200))
    finished = jso.resume(Walk(), problem, state)
    np.testing.assert_array_equal(finished.x, jso.solve(problem, Walk(), budget=200).x)


@pytest.mark.slow
@pytest.mark.parametrize(("limited", "solver"), [(False, jso.solvers.SPSA()), (True, None)])
def test_one_space_serves_host_and_jax_oracles_in_turn(limited, solver):
    """A host run works in float64, and must leave nothing of that behind."""
    space = jso.Box([0.1, 0.1], [1e6, 1e6], A=[[1, -1]], b=[9])

    def cost(x, noise):
        return ((x - 3) ** 2).sum() + noise, [(x[0] + noise < 0) - 0.1][:limited]

    for oracle in 2 * [
        lambda x, key: cost(x, 0.1 * jax.random.normal(key)),
        jso.HostOracle(lambda x, rng: cost(x, 0.1 * rng.normal())),
    ]:
        result = jso.solve(jso.Problem(oracle, space, x0=[5, 5]), solver, budget=3000)
        np.testing.assert_allclose(result.x, 3, atol=0.3)
