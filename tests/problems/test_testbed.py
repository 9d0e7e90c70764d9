from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsimopt as jso

# Measured with simoptlib 1.2.4.
REFERENCE = pd.read_csv(Path(__file__).with_name("data") / "simopt_means.csv")
NAMES = REFERENCE["problem"].unique().tolist()


@pytest.mark.optimised
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_means_match_simopt(name):
    problem = jso.problems.testbed(name)
    for x, rows in REFERENCE[REFERENCE["problem"] == name].groupby("x"):
        point = [float(value) for value in x.split()]
        ours = jso.estimate(problem, point, replications=4 * rows["replications"].iloc[0])
        mean = np.append(ours.objective.mean, ours.constraints.mean)
        stderr = np.append(ours.objective.stderr, ours.constraints.stderr)
        # The last term is float32's rounding, for outputs that never vary.
        tolerance = 4 * np.hypot(stderr, rows["stderr"]) + 1e-7 * np.abs(mean)
        np.testing.assert_array_less(np.abs(mean - rows["mean"]), tolerance + 1e-12, err_msg=x)


@pytest.mark.parametrize("name", NAMES)
def test_start_bounds_and_sense_match_simopt(name):
    ours, theirs = jso.problems.testbed(name), jso.from_simopt(name)
    assert type(ours.space) is type(theirs.space)
    assert (ours.maximize, ours.constraint_count) == (theirs.maximize, theirs.constraint_count)
    np.testing.assert_array_equal(
        [ours.x0, ours.space.lower, ours.space.upper],
        [theirs.x0, theirs.space.lower, theirs.space.upper],
    )


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'SSCONT-1'"):
        jso.problems.testbed("sscont")
