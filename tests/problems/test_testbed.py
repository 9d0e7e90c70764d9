import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsimopt as jso
from jaxsimopt.core.problem import flat
from jaxsimopt.problems.simopt_models import TESTBED

# Measured with simoptlib 1.2.4; the second table by experiments/testbed_means.py.
DATA = Path(__file__).with_name("data")
REFERENCE = pd.concat(
    pd.read_csv(DATA / name, dtype={"x": str}) for name in ("simopt_means.csv", "testbed_means.csv")
).fillna({"parameters": "{}"})
DEFAULTS, VARIANTS = (REFERENCE[(REFERENCE["parameters"] == "{}") == own] for own in (True, False))


def assert_means_match(name, table):
    table = table[table["problem"] == name]
    assert len(table)
    for (parameters, x), rows in table.groupby(["parameters", "x"]):
        problem = jso.problems.testbed(name, **json.loads(parameters))
        point = [float(value) for value in x.split()]
        ours = jso.estimate(problem, point, replications=4 * rows["replications"].iloc[0])
        mean = np.append(ours.objective.mean, ours.constraints.mean)
        stderr = np.append(ours.objective.stderr, ours.constraints.stderr)
        # The last term is float32's rounding, for outputs that never vary.
        tolerance = 4 * np.hypot(stderr, rows["stderr"]) + 1e-7 * np.abs(mean)
        np.testing.assert_array_less(np.abs(mean - rows["mean"]), tolerance + 1e-12, err_msg=x)


@pytest.mark.optimised
@pytest.mark.parametrize("name", TESTBED)
@pytest.mark.slow
def test_means_match_simopt(name):
    assert_means_match(name, DEFAULTS)


@pytest.mark.parametrize("name", VARIANTS["problem"].unique())
@pytest.mark.slow
def test_means_match_simopt_with_other_parameters_in_float64(name, float64):
    assert_means_match(name, VARIANTS)


@pytest.mark.parametrize("name", TESTBED)
def test_start_bounds_and_sense_match_simopt(name):
    theirs = pytest.importorskip("simopt.directory").problem_directory[name]()
    ours = jso.problems.testbed(name)
    kinds = {"CONTINUOUS": jso.Box, "DISCRETE": jso.Lattice, "MIXED": jso.Mixed}
    assert type(ours.space) is kinds[theirs.variable_type.name]
    assert (ours.name, ours.maximize) == (name, theirs.minmax[0] > 0)
    assert ours.constraint_count == theirs.n_stochastic_constraints
    ours = flat(ours)
    own = ours.x0, ours.space.lower, ours.space.upper
    other = theirs.factors["initial_solution"], theirs.lower_bounds, theirs.upper_bounds
    # An integer with no upper bound is held below a large one.
    np.testing.assert_array_equal(np.minimum(own, 1e6), np.minimum(other, 1e6))


@pytest.mark.parametrize("name", TESTBED)
def test_an_oracle_can_be_called_under_the_users_own_jit(name):
    problem = jso.problems.testbed(name)
    jax.eval_shape(lambda x, key: problem.oracle(x, key), problem.x0, jax.random.key(0))


@pytest.mark.parametrize(
    ("name", "inside", "outside"),
    [
        ("FACSIZE-2", [200, 200, 100], [200, 200, 101]),
        ("RMITD-1", [9, 9, 9], [9, 10, 9]),
        ("RMITD-1", [9, 0, 0], [9, 0, 1]),
        ("TABLEALLOCATION-1", [1, 0, 1, 9], [0, 1, 1, 9]),
        ("NETWORK-1", [0.5, 0.5] + [0] * 8, [0.5, 0.49] + [0] * 8),
        ("NETWORK-1", [0] * 9 + [1], [0.01] + [0] * 8 + [1]),
        ("AMUSEMENTPARK-1", [50] * 7, [50] * 6 + [51]),
    ],
)
def test_deterministic_constraints_match_simopt(name, inside, outside):
    theirs = pytest.importorskip("simopt.directory").problem_directory[name]()
    assert theirs.check_deterministic_constraints(inside)
    assert not theirs.check_deterministic_constraints(outside)
    space = jso.problems.testbed(name).space
    space.checked(inside)
    with pytest.raises(ValueError, match="x"):
        space.checked(outside)


def test_a_mine_takes_simopts_vector_or_names():
    space = jso.problems.testbed("IRONORE-1").space
    names = {"start_price": 1.5, "stop_stock": 2, "stop_price": 3, "sell_price": 4}
    assert space.checked([1.5, 2, 3, 4]) == names


@pytest.mark.parametrize("widest", [1.0, 30.0, 400.0])
@pytest.mark.slow
def test_matchmaking_agrees_with_a_list_whichever_pool_it_needs(widest, monkeypatch):
    rng = np.random.default_rng(0)
    ratings = rng.integers(0, 9600, 300) / 4
    pool, differences, waits = [], [], 0
    for rating in ratings:
        near = [place for place, other in enumerate(pool) if abs(other - rating) <= widest]
        waits += near[0] if near else len(pool)
        if near:
            differences.append(abs(pool.pop(near[0]) - rating))
        else:
            pool.append(rating)
    module = "jaxsimopt.problems.simopt_models.matchmaking"
    model = pytest.importorskip(module)
    monkeypatch.setattr(model._GapAndWait, "_ratings", lambda *_: jnp.asarray(ratings))
    monkeypatch.setattr(model.distributions, "poisson", lambda key, mean, shape: jnp.ones(shape))
    oracle = model._GapAndWait(1200.0, 500.0, 1.0, 0.0, len(ratings))
    outputs = oracle(jnp.array([widest]), jax.random.key(0))
    np.testing.assert_allclose(outputs, [np.mean(differences), waits / len(ratings)], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "model", "x"),
    [
        ("TABLEALLOCATION-1", "restaurant", [1, 1, 1, 1]),
        ("HOTEL-1", "hotel", [9] * 56),
        ("AMBULANCE-1", "ambulances", [6.0] * 4),
    ],
)
@pytest.mark.slow
def test_too_many_arrivals_give_nan(name, model, x, monkeypatch):
    module = pytest.importorskip(f"jaxsimopt.problems.simopt_models.{model}")
    monkeypatch.setattr(module, "most_arrivals", lambda *_: 40)
    monkeypatch.setattr(module, "Problem", lambda oracle, *_, **__: oracle)
    assert np.isnan(jso.problems.testbed(name)(jnp.array(x), jax.random.key(0)))


@pytest.mark.parametrize(
    ("name", "parameters", "x", "nearby"),
    [
        ("AMUSEMENTPARK-1", {"time_open": 30}, [5] * 7, [6] + [5] * 6),
        ("TABLEALLOCATION-1", {}, [2, 2, 1, 1], [3, 2, 1, 1]),
        ("HOTEL-1", {}, [30] * 56, [31] * 56),
    ],
)
@pytest.mark.slow
def test_nearby_points_share_their_random_numbers(name, parameters, x, nearby):
    oracle = jso.problems.testbed(name, **parameters).oracle
    keys = jax.random.split(jax.random.key(0), 100)
    values = jax.vmap(jax.vmap(oracle, (None, 0)), (0, None))(jnp.array([x, nearby]), keys)
    assert np.corrcoef(values)[0, 1] > 0.5  # five standard errors, if they shared none


@pytest.mark.parametrize(
    ("name", "parameters", "words"),
    [
        ("FACSIZE-2", {"covariance": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "positive definite"),
        ("FACSIZE-2", {"covariance": [[1, 0], [0]]}, "rows differ in length"),
        ("RMITD-1", {"prices": [1, 2]}, "prices must be one number or 3"),
        ("RMITD-1", {"unit_cost": "low"}, "unit_cost must be one number"),
        ("CONTAM-2", {"spread_shapes": [0, 1]}, "spread_shapes must be at least"),
        ("SAN-2", {"nodes": [10]}, "nodes must be at most 9"),
        ("SAN-2", {"nodes": 6}, "nodes must be a list"),
        ("DYNAMNEWS-1", {"prices": np.inf}, "prices must be below inf"),
        ("TABLEALLOCATION-1", {"table_sizes": [4, 2, 6, 8]}, "rising order"),
        ("TABLEALLOCATION-1", {"hours": 1e6}, "lower hours"),
        ("IRONORE-1", {"mean_price": 300}, "between min_price and max_price"),
        ("NETWORK-1", {"least_times": 3}, "between its least_times"),
        ("CHESS-1", {"mean_rating": 3000}, "mean_rating must be at most"),
        ("AMBULANCE-1", {"fixed_bases": [1, 2, 3, 4]}, "4 by 2"),
        ("HOTEL-1", {"weekly_requests": 0}, "all 0"),
        ("AMUSEMENTPARK-1", {"transitions": [[0.6, 0.6], [0, 0]]}, "sum to at most 1"),
        ("AMUSEMENTPARK-1", {"erlang_shapes": 1.5}, "whole numbers"),
    ],
)
def test_bad_parameters_are_named(name, parameters, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jso.problems.testbed(name, **parameters)


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'SSCONT-1'"):
        jso.problems.testbed("sscont")
