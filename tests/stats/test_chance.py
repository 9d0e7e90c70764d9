import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsimopt as jso
from jaxsimopt.stats import chance


def sampled(size, events, limit):
    rows = [np.c_[np.zeros(size), (np.arange(size) < k) - limit] for k in events]
    return jso.Estimates.from_samples(rows)


@given(st.integers(8, 5000), st.floats(0, 0.4), st.sampled_from([0.2, 0.05, 0.01, 0.001]))
def test_the_limit_is_read_from_the_moments(size, share, limit):
    estimates = sampled(size, [max(int(share * size), 1), 0], limit)
    np.testing.assert_allclose(chance.limits(estimates), limit, rtol=1e-2)


@given(st.integers(4, 5000), st.sampled_from([0.2, 0.05, 0.01, 0.001]))
@pytest.mark.slow
def test_a_material_violation_seldom_passes(size, limit):
    events = np.minimum(np.arange(1200), size)
    estimates = sampled(size, events[: int(2 * limit * size) + 2], limit)
    passing = np.sum(chance.shortfall(estimates, np.full((len(estimates.count), 1), limit)) == 0)
    assert stats.binom.cdf(passing - 1, size, 1.5 * limit) < 0.06


def test_constant_constraints_that_differ_between_points_have_no_limit():
    estimates = jso.Estimates.from_samples([[[0, -0.01]] * 9, [[0, -0.02]] * 9])
    assert not chance.limits(estimates).any()
