import numpy as np
import pytest
from simopt.directory import problem_directory

import jaxsimopt as jso

# That one reads a data file which the package does not ship.
NAMES = sorted(problem_directory.keys() - {"ERM-EXAMPLE-1"})


@pytest.mark.parametrize("name", NAMES)
def test_every_problem_runs_at_its_start(name):
    problem = jso.from_simopt(name)
    sampled = jso.estimate(problem, problem.x0, replications=2)
    assert np.isfinite(sampled.objective.mean)
    assert len(sampled.constraints.mean) == problem_directory[name].n_stochastic_constraints


def test_means_match_simopts_own_streams():
    # Measured with simoptlib 1.2.4: the mean and its standard error.
    sampled = jso.estimate(jso.from_simopt("FACSIZE-1"), [150, 180, 220], replications=1000)
    assert sampled.objective.mean == 550
    assert abs(sampled.constraints.mean - 0.0936) < 4 * np.hypot(
        sampled.constraints.stderr, 0.00351
    )


def test_a_maximisation_with_changed_factors_is_solved():
    theirs = problem_directory["CNTNEWS-1"](model_fixed_factors={"sales_price": 17.0})
    result = jso.solve(jso.from_simopt(theirs), jso.solvers.SPSA(), budget=1500)
    best = np.sqrt((1 - 12 / 16) ** (-1 / 20) - 1)  # the critical fractile of Burr demand
    assert result.x[0] == pytest.approx(best, abs=0.04)


def test_a_point_that_breaks_a_deterministic_constraint_is_not_simulated():
    with pytest.raises(ValueError, match="NaN"):
        jso.estimate(jso.from_simopt("FACSIZE-2"), [300, 300, 300], replications=2)
