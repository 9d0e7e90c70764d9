import numpy as np
import pytest
from scipy import optimize

import jaxsimopt as jso


@pytest.mark.parametrize(("case", "printed"), [(1, 40.0), (2, 102.68), (3, 740.95), (4, 1470.3)])
def test_optimum_is_the_papers(case, printed):
    assert jso.problems.inventory(case).optimum == pytest.approx(printed, rel=5e-5)


@pytest.mark.parametrize("changes", [{"setup_cost": 300}, {"holding_cost": 0.3, "unit_cost": 4}])
def test_optimum_is_the_least_exact_cost(changes, float64):
    problem = jso.problems.inventory(1, **changes)
    found = optimize.minimize(
        lambda x: float(problem.exact(x)), [10, 90], method="Powell", bounds=[(0, 80), (0, 300)]
    )
    assert problem.optimum == pytest.approx(found.fun, rel=1e-4)


@pytest.mark.parametrize("case", [1, 4])
@pytest.mark.parametrize("x", [(0, 20), (300, 500), (10, 2000), (900, 30)])
def test_simulated_mean_is_the_closed_form(case, x):
    problem = jso.problems.inventory(case)
    cost = jso.estimate(problem, x, replications=2000).objective
    assert abs(cost.mean - problem.exact(x)) < 4 * cost.stderr


def test_truncated_demand_matches_a_plain_loop():
    rng, (low, high), runs = np.random.default_rng(0), (500, 1100), 2000
    position, total = np.full(runs, float(high)), np.zeros(runs)
    for period in range(250):
        draws = rng.exponential(200, 2 * runs)
        position -= draws[draws <= 1000][:runs]
        cost = np.maximum(position, 0) + 100 * np.maximum(-position, 0)
        total += (period >= 50) * (cost + (position < low) * (1000 + high - position)) / 200
        position[position < low] = high
    problem = jso.problems.inventory(4, truncation=5)
    cost = jso.estimate(problem, [low, high], replications=runs).objective
    assert abs(cost.mean - total.mean()) < 4 * np.hypot(cost.stderr, total.std() / runs**0.5)
    assert problem.exact is None


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="case"):
        jso.problems.inventory(5)
    with pytest.raises(ValueError, match="mean_demand"):
        jso.problems.inventory(mean_demand=0)
