import itertools

import jax
import numpy as np
import pytest

import jaxsimopt as jso


def test_the_shortest_tour_matches_enumeration():
    problem = jso.problems.travelling_salesman(cities=7, instance=3)
    tours = np.array(list(itertools.permutations(range(7))))
    assert problem.optimum == pytest.approx(jax.vmap(problem.exact)(tours).min())


def test_the_best_packing_matches_enumeration():
    problem = jso.problems.knapsack(items=8, instance=3)
    packings = np.array(list(itertools.product([0, 1], repeat=8)))
    assert problem.optimum == pytest.approx(jax.vmap(problem.exact)(packings).max())


@pytest.mark.parametrize(
    ("problem", "x"),
    [
        (jso.problems.travelling_salesman(cities=5), [3, 0, 4, 1, 2]),
        (jso.problems.knapsack(items=6), [1, 0, 1, 1, 0, 0]),
    ],
)
def test_the_simulation_has_the_exact_mean(problem, x):
    objective = jso.estimate(problem, x, replications=40_000).objective
    assert abs(objective.mean - problem.exact(np.array(x))) < 4 * objective.stderr


def test_a_tour_takes_the_same_time_from_any_city_either_way():
    problem, key = jso.problems.travelling_salesman(cities=5), jax.random.key(0)
    times = [problem.oracle(np.array(x), key) for x in ([3, 0, 4, 1, 2], [4, 0, 3, 2, 1])]
    assert times[0] == pytest.approx(times[1])
