"""pandas objects and named tuples are matched by label, wherever they are taken."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

import jaxsimopt as jso

SHOP = jso.Mixed({"stock": jso.Integer(0, 100), "price": jso.Real(0, 100)})
LOWER, UPPER = pd.Series({"a": 0.0, "b": 10.0}), pd.Series({"b": 20.0, "a": 1.0})
LINE, KEY = jso.Box([0], [9]), jax.random.key(0)


def mean(oracle, space=LINE, x=(0,), replications=4):
    return jso.estimate(jso.Problem(oracle, space), x, replications=replications).objective


def called(oracle, space=LINE, x=(2.0,)):
    """One replication of the problem's own oracle, as JAX traces it."""
    oracle = jso.Problem(oracle, space).oracle
    return float(jax.jit(lambda oracle, x: oracle(x, KEY))(oracle, jnp.array(x)))


@pytest.mark.parametrize(
    "point",
    [
        pd.Series({"price": 10, "stock": 70}),
        collections.namedtuple("Point", "price stock")(10, 70),
        pd.DataFrame({"price": [10.0], "stock": [70]}),
        next(pd.DataFrame({"price": [10.0], "stock": [70]}).itertuples(index=False)),
        pd.Series([70, 10]),
    ],
)
def test_a_point_of_named_variables(point):
    assert jso.Problem(lambda x, key: x["price"], SHOP, x0=point).x0 == {"stock": 70, "price": 10}
    assert mean(jso.HostOracle(lambda x, rng: x["stock"] - x["price"]), SHOP, point).mean == 60


def test_a_point_may_name_the_entries_of_a_vector():
    space = jso.Mixed({"stock": jso.Real(LOWER, UPPER), "rule": jso.Choice(["fifo", "edd"])})
    by_entry = pd.Series({"rule": "edd", "stock[1]": 15, "stock[0]": 0.5})
    nested = {"stock": pd.Series({"b": 15, "a": 0.5}), "rule": "edd"}
    assert space.checked(by_entry).tolist() == space.checked(nested).tolist() == [0.5, 15, "edd"]


@given(st.permutations("abcd"), st.permutations("abcd"), st.permutations("abcd"))
def test_bounds_constraints_and_points_in_any_order(first, second, third):
    values = pd.Series({"a": 1.0, "b": 2.0, "c": 3.0, "d": 4.0})
    A = pd.DataFrame([values, -values], index=["most", "least"])[third]
    b = pd.Series({"least": 0, "most": 99})
    space = jso.Box((values - 1)[first], (values + 1)[second], A=A, b=b)
    np.testing.assert_array_equal(space.upper, values[first] + 1)
    np.testing.assert_array_equal(space.A, [values[first], -values[first]])
    assert space.b.tolist() == [99, 0]
    np.testing.assert_array_equal(space.checked(values[second]), values[first])


def test_labels_that_do_not_match_are_named():
    with pytest.raises(ValueError, match=r"upper has the labels \['b', 'c'\].*\['a', 'b'\]"):
        jso.Lattice(LOWER, pd.Series({"b": 20, "c": 1}))
    with pytest.raises(ValueError, match="'stok'"):
        SHOP.checked(pd.Series({"price": 10, "stok": 70}))
    with pytest.warns(RuntimeWarning, match="read by position"):
        assert jso.Box(LOWER, UPPER).checked(pd.Series({"u": 1, "v": 15})).tolist() == [1, 15]


def test_candidates_and_starts():
    table = pd.DataFrame({"b": [11.0, 12.0], "a": [0.5, 0.25]})
    problem = jso.Problem(lambda x, key: x[0], jso.Box(LOWER, UPPER))
    adapted = jso.solvers.OCBA(table).adapted_to(problem)
    assert adapted.candidates.tolist() == [[0.5, 11], [0.25, 12]]
    with pytest.raises(ValueError, match="adapted_to"):
        jso.solvers.OCBA(table).init(problem, KEY, 100)
    rules = jso.Mixed({"rule": jso.Choice(["fifo", "edd"]), "n": jso.Integer(0, 9)})
    listed = jso.solvers.OCBA(pd.DataFrame({"n": [3, 4], "rule": ["edd", "fifo"]}))
    named = jso.Problem(lambda x, key: x["n"], rules)
    assert listed.adapted_to(named).candidates.tolist() == [[1, 3], [0, 4]]
    with pytest.raises(ValueError, match=r"A start\[0\] = 2 is not in \[0, 1\]"):
        jso.find_roots(lambda x, key: x, problem.space, budget=999, starts=table.assign(a=2))


DAYS = pd.DataFrame(
    {
        "date": pd.date_range("2026-01-01", periods=3),
        "shop": ["north", "south", "east"],
        "price": [1.0, 2.0, 6.0],
        "demand": pd.array([6, 3, 1], "Int64"),
        "open": True,
    }
)


@pytest.mark.parametrize(
    "revenue",
    [
        lambda x, day: day["price"] * day["demand"],
        lambda x, day: jnp.where(~day.open, 0, day.price * jnp.arange(7)[day.demand]),
        lambda x, day: jnp.prod(day[["demand", "price"]]),
        lambda x, day: jax.lax.cumprod(day)[1],
    ],
    ids=["item", "attribute", "list", "position"],
)
def test_scenarios_in_a_dataframe(revenue):
    assert mean(jso.ScenarioOracle(revenue, DAYS), replications=30).interval == (6, 6)


def test_scenarios_in_series_are_matched_by_their_index():
    record = {"price": DAYS["price"], "demand": DAYS["demand"].sort_values()}
    oracle = jso.ScenarioOracle(lambda x, day: day["price"] * day["demand"], record)
    assert mean(oracle, replications=30).interval == (6, 6)


@pytest.mark.parametrize(
    ("column", "error", "words"),
    [("shop", TypeError, "'shop' does not hold numbers"), ("prise", KeyError, "mean 'price'")],
)
def test_a_column_that_cannot_be_read_is_named(column, error, words):
    with pytest.raises(error, match=words):
        mean(jso.ScenarioOracle(lambda x, day: day[column], DAYS))


PRICES = pd.Series({"sale": 9.0, "purchase": 5.0})
YEARS = pd.Series({2026: 7.0, 2025: 3.0})


@pytest.mark.parametrize(
    ("data", "read", "value"),
    [
        (PRICES, lambda p, x: (p["sale"] - p.purchase) * x[0], 8),
        (PRICES, lambda p, x: jnp.sum(x * p) + p.sum() + jnp.maximum(p, 6)[1] + p.iloc[0], 57),
        (PRICES, lambda p, x: jax.lax.scan(lambda total, v: (total + v, None), 0.0, p)[0], 14),
        ((PRICES, PRICES[::-1] * [1, 10]), lambda p, x: p[0] @ p[1], 835),
        (YEARS, lambda p, x: p[2025] + p[2024 + x[0].astype(int)], 10),
        (
            pd.DataFrame({1: [1, 2], 2: [3, 4]}),
            lambda p, x: p[x[0].astype(int)].sum() + (1 in p),
            8,
        ),
        (DAYS.set_index("shop"), lambda p, x: p["price"] @ p.demand + p.loc["east", "price"], 24),
    ],
    ids=["label", "array", "scan", "two orders", "numbers as labels", "numbered columns", "table"],
)
def test_bound_parameters(data, read, value):
    assert called(Partial(lambda p, x, key: read(p, x), data)) == value


def test_bound_parameters_follow_the_order_of_the_space():
    costs = pd.Series({"b": 100.0, "a": 1.0})
    oracle = Partial(lambda costs, x, key: costs @ x, costs)
    assert mean(oracle, jso.Box(LOWER, UPPER), [1, 10]).mean == 1001
    oracle = Partial(lambda costs, x, key: costs[x["supplier"]], costs)
    assert mean(oracle, jso.Mixed({"supplier": jso.Choice(["a", "b"])}), ["a"]).mean == 1


def test_bound_parameters_that_match_only_in_part_are_warned_of():
    oracle = Partial(lambda costs, x, key: costs @ x, pd.Series({"b": 100.0, "A": 1.0}))
    with pytest.warns(RuntimeWarning, match="label 'A'.*by position"):
        jso.Problem(oracle, jso.Box(LOWER, UPPER))


def test_a_choices_index_is_not_silently_taken_for_a_label():
    space, costs = jso.Mixed({"n": jso.Choice([1, 2, 3])}), pd.Series({1: 10.0, 2: 20.0, 3: 30.0})
    with pytest.warns(RuntimeWarning, match="with_values"):
        jso.Problem(Partial(lambda costs, x, key: costs[x["n"]], costs), space)
    by_value = Partial(lambda costs, x, key: costs[space.with_values(x)["n"]], costs)
    assert mean(by_value, space, [2]).mean == 20


@pytest.mark.parametrize(
    "read", [lambda t: t.mean(), lambda t: t["price"].std(), lambda t: t["price"].loc[0:1].sum()]
)
def test_what_jax_would_do_otherwise_than_pandas_is_refused(read):
    with pytest.raises((AttributeError, TypeError), match="In a JAX oracle"):
        called(Partial(lambda table, x, key: read(table), DAYS))


def test_an_exact_that_is_written_in_pandas_gets_its_table():
    exact = Partial(lambda table, x: x[0] * table["price"].median(), DAYS)
    for oracle in (jso.HostOracle(lambda x, rng: 0.0), lambda x, key: 0.0):
        assert jso.Problem(oracle, LINE, exact=exact).exact(np.array([3.0])) == 6
