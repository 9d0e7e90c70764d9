"""A value that float32 or int32 cannot hold keeps its size, or is warned of by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import jaxsimopt as jso

LINE = jso.Box([0], [9])
STARTS = 1.7e9 + 86_400.0 * np.arange(50)
VISITS = pd.DataFrame({"start": STARTS, "end": STARTS + 20, "cost": 1.0})
TICKS, LARGE = 1.7e9 + 20.0 * np.arange(50), np.array([3, 4, 5]) * 10**9


def mean(oracle, replications=4):
    return jso.estimate(jso.Problem(oracle, LINE), [0], replications=replications).objective


def bound(read, **data):
    return Partial(lambda x, key, **data: read(x, **data), **data)


def test_integers_past_int32_keep_their_size():
    sampled = mean(jso.ScenarioOracle(lambda x, amount: amount, LARGE), 1000)
    assert abs(sampled.mean - 4e9) < 4 * sampled.stderr
    table = pd.DataFrame({"bytes": [4 * 10**9], "files": 3})
    assert mean(
        jso.ScenarioOracle(lambda x, row: row["bytes"] / row["files"], table)
    ).mean == pytest.approx(4e9 / 3)
    assert mean(bound(lambda x, total: total, total=5 * 10**9)).mean == 5e9


@pytest.mark.parametrize(
    ("oracle", "words"),
    [
        (jso.ScenarioOracle(lambda x, v: v.end - v.start, VISITS), "'start'.*'end'.* of 20"),
        (jso.ScenarioOracle(lambda x, v: v["t"] - 1.7e9, {"t": TICKS}), r"\['t'\].*about 20"),
        (bound(lambda x, due: due[1] - (x[0] + due[0]), due=TICKS.astype(int)), "due has"),
        (bound(lambda x, a, b: b - a, a=52.520008, b=52.520009), "a and b are near 52.5"),
        (bound(lambda x, ms: ms % 1000, ms=1_700_000_000_123), "ms has integers past 2"),
        (bound(lambda x, p: p.sum(), p=pd.Series({"a": 1e50})), "p has.*outside the range"),
        (Partial(lambda risk, x, key: risk["a"], {"a": 1e-50}), r"risk\['a'\] has.*outside"),
        (lambda x, key: jnp.diff(x[0] + TICKS).sum(), "TICKS has values near 1.7e"),
        (lambda x, key: (x[0] * LARGE).sum(), "LARGE has integers past 2"),
    ],
)
def test_digits_that_would_be_lost_are_named(oracle, words):
    with pytest.warns(RuntimeWarning, match=f"{words}.*jax_enable_x64"):
        jso.Problem(oracle, LINE)


def test_large_integers_beside_floats_are_named_if_they_are_read():
    table = pd.DataFrame({"day": [20260105, 20260305], "price": 1.0})
    with pytest.warns(RuntimeWarning, match="column 'day'.*dict of the columns"):
        jso.Problem(jso.ScenarioOracle(lambda x, row: row["day"] % 100, table), LINE)
    assert mean(jso.ScenarioOracle(lambda x, row: row["price"], table)).mean == 1
    assert mean(jso.ScenarioOracle(lambda x, row: row["day"] % 100, dict(table))).mean == 5


def test_an_integer_that_is_used_for_its_bits_keeps_them():
    hashed = bound(lambda x, c: c[0].astype(jnp.uint32) % 1000, c=np.array([2654435761]))
    assert mean(hashed).mean == 761


def test_bounds_that_float32_cannot_tell_apart_are_named():
    narrow = jso.Box([0, 1.7e9], [1, 1.7e9 + 600])
    with pytest.warns(RuntimeWarning, match=r"few values between.*x\[1\]"):
        jso.Problem(lambda x, key: x[0], narrow)
    assert jso.Problem(jso.HostOracle(lambda x, rng: x[0]), narrow).x0[1] == 1.7e9 + 300


SAMPLE = np.sort(np.random.default_rng(0).normal(1e6, 1e5, 1000))


@pytest.mark.parametrize(
    ("oracle", "value"),
    [
        (bound(lambda x, due: x[0] + (due[1] - due[0]), due=TICKS.astype(int)), 20),
        (lambda x, key: (x[0] + np.diff(TICKS)).mean(), 20),
        (bound(lambda x, sample: sample.mean(), sample=SAMPLE), SAMPLE.mean()),
        (bound(lambda x, a, b: a + b, a=0.1 + 0.2, b=0.3), 0.6),
    ],
)
def test_data_that_loses_nothing_that_matters_is_not(oracle, value):
    found = jso.Problem(oracle, LINE).oracle(jnp.zeros(1), jax.random.key(0))
    assert found == pytest.approx(value, rel=1e-5)


def test_float64_holds_them(float64):
    assert mean(jso.ScenarioOracle(lambda x, v: v.end - v.start, VISITS)).mean == 20
