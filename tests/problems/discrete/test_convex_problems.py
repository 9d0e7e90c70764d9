import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsimopt as jso


def total_wait(x, generator):
    """An event-by-event queue, with arrivals by thinning."""
    times = np.sort(generator.uniform(0, 24, generator.poisson(20 * 24)))
    arrivals = times[generator.random(len(times)) < 1 - np.abs(times - 12) / 12]
    spread = np.log(1 + 0.1 * 16)
    services = generator.lognormal(np.log(0.25) - spread / 2, np.sqrt(spread), len(arrivals))
    busy, now, wait = [], 0.0, 0.0
    for arrival, service in zip(arrivals.tolist(), services.tolist(), strict=True):
        now = max(now, arrival)
        while len(busy := [end for end in busy if end > now]) >= x[min(int(now // 6), 3)]:
            now = min(*busy, 6 * (now // 6 + 1))
        busy.append(now + service)
        wait += now - arrival
    return wait


@pytest.mark.optimised
@pytest.mark.slow
def test_staffing_matches_an_event_by_event_queue():
    generator, x = np.random.default_rng(0), [1, 6, 3, 2]
    waits = [total_wait(x, generator) for _ in range(2000)]
    ours = jso.estimate(jso.problems.staffing(variant="plain"), x, replications=20_000).objective
    assert abs(ours.mean - np.mean(waits)) < 4 * np.hypot(ours.stderr, stats.sem(waits))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("x", "wait", "stderr"),
    [([2, 5, 5, 2], 52.25, 0.34), ([2, 4, 5, 2], 89.08, 0.57), ([3, 6, 6, 3], 12.44, 0.09)],
)
def test_staffing_matches_independent_estimates(x, wait, stderr):
    ours = jso.estimate(jso.problems.staffing(), x, replications=20_000).objective
    assert abs(ours.mean - wait - 50 * np.mean(x)) < 4 * np.hypot(ours.stderr, stderr)


@pytest.mark.parametrize(
    "problem",
    [jso.problems.separable_convex(dimension=2, levels=12), jso.problems.submodular_cut(nodes=7)],
    ids=lambda problem: problem.name,
)
def test_the_problem_is_convex_with_the_stated_optimum_and_mean(problem):
    space = problem.space
    points = np.array(list(itertools.product(*map(range, space.lower, space.upper + 1))))
    values = jax.vmap(problem.exact)(points)
    assert values.min() == pytest.approx(problem.optimum, abs=1e-5)
    assert not jso.convex.check_convexity(problem.exact, space).violated
    objective = jso.estimate(problem, points[-6], replications=10_000).objective
    assert abs(objective.mean - values[-6]) < 4 * objective.stderr
