"""The counts and throughputs were computed independently, by enumeration and Markov chains."""

import itertools

import jax
import numpy as np
import pytest

import jaxsimopt as jso

pytestmark = pytest.mark.optimised

THROUGHPUTS = {
    (6, 7, 7, 12): 5.776122,
    (7, 7, 6, 8): 5.776122,
    (6, 7, 7, 11): 5.770823,
    (7, 8, 6, 4): 5.813585,
    (12, 7, 7, 1): 5.753398,
    (5, 5, 5, 10): 4.429186,
    (20, 20, 20, 10): 17.716743,
    (20, 5, 20, 1): 4.761905,
    (6, 20, 6, 19): 5.512321,
}


def enumerated(problem, lower, upper):
    """The objective and constraint over a box of points, and which are local minima."""
    shape = np.subtract(upper, lower) + 1
    points = np.indices(shape, np.int32).reshape(len(shape), -1).T + np.int32(lower)
    cost, excess = jax.jit(lambda xs: jax.lax.map(problem.exact, xs, batch_size=256))(points)
    cost, excess = np.array(cost).reshape(shape), np.array(excess).reshape(shape)
    padded = np.where(excess <= 0, cost, np.inf)
    local = excess <= 0
    for axis in range(len(shape)):
        along, keep = np.moveaxis(padded, axis, 0), np.moveaxis(local, axis, 0)
        keep[1:] &= along[1:] <= along[:-1]
        keep[:-1] &= along[:-1] <= along[1:]
    return cost, excess, local


def test_flowline_throughputs():
    problem = jso.problems.flowline()
    found = [5.776 - float(problem.exact(np.array(x))[1][0]) for x in THROUGHPUTS]
    np.testing.assert_allclose(found, list(THROUGHPUTS.values()), rtol=1e-6)


@pytest.mark.slow
def test_flowline_counts(float64):
    problem = jso.problems.flowline()
    # Throughput is below the slowest rate, so no point with a rate under 6 is feasible.
    cost, excess, local = enumerated(problem, [6, 6, 6, 1], [20, 20, 20, 19])
    assert ((excess <= 0).sum(), local.sum()) == (60_647, 123)
    assert cost[excess <= 0].min() == problem.optimum
    optima = np.argwhere(local & (cost == 20)) + np.array([6, 6, 6, 1])
    assert optima.tolist() == [[6, 7, 7, 12], [7, 7, 6, 8]]


@pytest.mark.parametrize(
    ("horizon", "counts"), [(50, (199, 71, 4)), (100, (97_462, 27_113, 9))], ids=["9-d", "19-d"]
)
def test_bus_counts(horizon, counts):
    problem = jso.problems.bus_scheduling(horizon=horizon)
    cost, excess, local = enumerated(problem, problem.space.lower, problem.space.upper)
    assert ((excess <= 0).sum(), local.sum(), cost[excess <= 0].min()) == counts
    assert problem.optimum == counts[-1]
    assert horizon == 50 or (local & (excess == 0)).sum() == 26_676


@pytest.mark.parametrize(
    ("problem", "points"),
    [
        (jso.problems.flowline(), list(THROUGHPUTS)),
        (jso.problems.bus_scheduling(), [[0] * 9, [1] * 9, [0, 1, 0, 0, 0, 1, 1, 0, 0]]),
        (jso.problems.bus_scheduling(arrival_rate=0.3, threshold=70), [[0, 1] * 4 + [0]]),
        (jso.problems.binding_constraint(), [[5, 0], [1, 2]]),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
@pytest.mark.slow
def test_simulated_means_agree_with_exact(problem, points):
    for x in points:
        sampled, (cost, excess) = (
            jso.estimate(problem, x, replications=1000),
            problem.exact(np.array(x)),
        )
        assert sampled.objective.mean == cost
        assert abs(sampled.constraints.mean - excess) < 4 * sampled.constraints.stderr


@pytest.mark.slow
def test_flowline_variance_matches_a_plain_event_loop():
    def departures(rng, rates=(3, 4, 3), rooms=(2, 1), warmup=5, horizon=25):
        stations, holding, clock, done = [1, 0, 0], [False] * 3, 0.0, 0
        while True:
            speeds = [
                r * (n > 0 and not h) for r, n, h in zip(rates, stations, holding, strict=True)
            ]
            clock += rng.exponential(1 / sum(speeds))
            if clock > horizon:
                return done / (horizon - warmup)
            server = int(
                np.searchsorted(list(itertools.accumulate(speeds)), rng.random() * sum(speeds))
            )
            holding[server] = server < 2
            stations[2] -= server == 2
            done += server == 2 and clock > warmup
            for stage in (1, 0):
                if holding[stage] and stations[stage + 1] < rooms[stage]:
                    holding[stage] = False
                    stations[stage] -= stage > 0
                    stations[stage + 1] += 1

    rng, runs = np.random.default_rng(0), 1000
    reference = np.array([departures(rng) for _ in range(runs)])
    problem = jso.problems.flowline(threshold=0, horizon=25, warmup=5, total_buffer=3)
    ours = jso.estimate(problem, [3, 4, 3, 2], replications=20 * runs).constraints
    assert abs(-ours.mean - reference.mean()) < 4 * reference.std() * np.sqrt(1.05 / runs)
    ratio = ours.stderr**2 * 20 * runs / reference.var()
    assert abs(ratio - 1) < 4 * np.sqrt(2 * 1.05 / runs)


def test_bus_variance_is_that_of_a_compound_poisson_sum():
    ours = jso.estimate(jso.problems.bus_scheduling(), [1] * 9, replications=20_000).constraints
    assert abs(ours.stderr**2 * 20_000 / (10 * 50 * 5**2 / 3) - 1) < 4 * np.sqrt(2 / 20_000)
