import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsimopt as jso
from jaxsimopt.core.problem import flat

VARIABLES = {
    "servers": jso.Integer(1, 20),
    "rate": jso.Real(1e-4, 10, log=True),
    "stock": jso.Integer(0, [5, 500]),
    "rule": jso.Choice(["fifo", "edd", None]),
    "sizes": jso.Choice([8, 2, 4], size=2),
    "split": jso.Shares(2),
}
SPACE = jso.Mixed(VARIABLES)
POINT = {
    "servers": 3,
    "rate": 0.5,
    "stock": [1, 70],
    "rule": "edd",
    "sizes": [4, 8],
    "split": [0.25, 0.75],
}
points = st.fixed_dictionaries({
    "servers": st.integers(1, 20),
    "rate": st.floats(1e-4, 10),
    "stock": st.tuples(st.integers(0, 5), st.integers(0, 500)),
    "rule": st.sampled_from(["fifo", "edd", None]),
    "sizes": st.lists(st.sampled_from([8, 2, 4]), min_size=2, max_size=2),
    "split": st.floats(0, 1).map(lambda share: [share, 1 - share]),
})  # fmt: skip


@given(points)
def test_a_point_survives_the_flat_vector_a_list_and_a_pytree(x):
    back = SPACE.decode(SPACE.encode(x))
    rebuilt = jax.tree.map(lambda leaf: leaf, back), pickle.loads(pickle.dumps(back))
    for found in (back, SPACE.checked(x), SPACE.checked(back.tolist()), *rebuilt):
        assert (found["servers"], found["rule"]) == (x["servers"], x["rule"])
        assert 1e-4 <= found["rate"] <= 10
        for name in ("rate", "stock", "sizes", "split"):
            np.testing.assert_allclose(found[name], x[name], rtol=1e-12)


def test_a_jax_oracle_gets_indices_and_a_host_oracle_values():
    def traced(x, key=None):
        assert (x["servers"].dtype, x["sizes"].dtype, x["stock"].shape) == ("int32", "int32", (2,))
        return x["servers"] + x["rate"] + 10 * x["rule"] + 100 * x["sizes"][0] + x["split"][0]

    seen = []
    host = jso.Problem(jso.HostOracle(lambda x, rng: seen.append(x) or 0.0), SPACE)
    with pytest.warns(RuntimeWarning, match=r"x\['sizes'\] is used as a quantity"):
        problem = jso.Problem(traced, SPACE, exact=traced, x0=POINT)
    with pytest.warns(RuntimeWarning, match="used as a quantity"):
        copy = problem.replace(name="copy")
    assert jso.estimate(problem, POINT, replications=2).objective.mean == pytest.approx(213.75)
    assert copy.exact(problem.x0) == pytest.approx(213.75)
    assert "rule='edd'" in repr(jso.estimate(host, POINT, replications=2))
    assert {name: np.asarray(value).tolist() for name, value in seen[0].items()} == POINT
    assert type(seen[0]["servers"]) is int


def test_a_batched_simulator_gets_a_dict_of_columns_and_an_error_names_its_point():
    def batched(x, seeds):
        assert x["stock"].shape == (len(seeds), 2)
        return (x["rule"] == "edd") * x["sizes"][:, 0]

    problem = jso.Problem(jso.HostOracle(batched, batched=True), SPACE)
    assert jso.estimate(problem, POINT, replications=3).objective.mean == 4
    with pytest.raises(jso.SimulationError, match="'rule': 'edd'") as caught:
        jso.estimate(
            jso.Problem(jso.HostOracle(lambda x, rng: 1 / 0), SPACE), POINT, replications=2
        )
    assert caught.value.x["servers"] == 3


def test_comparing_an_index_with_a_value_is_warned_of():
    with pytest.warns(RuntimeWarning, match="'rule'.*as its index"):
        jso.Problem(lambda x, key: jnp.where(x["rule"] == "edd", 1.0, x["rate"]), SPACE)


def test_an_integer_among_reals_does_not_wrap():
    space = jso.Mixed({"n": jso.Integer(0, 10**6), "y": jso.Real(0, 1)})
    problem = jso.Problem(lambda x, key: x["n"] ** 2 + x["y"], space)
    found = jso.estimate(problem, [10**5, 0], replications=2).objective.mean
    assert found == pytest.approx(1e10)


@pytest.mark.slow
def test_a_logarithmic_variable_keeps_its_bounds_and_its_gradient_there():
    problem = jso.Problem(lambda x, key: x["r"], jso.Mixed({"r": jso.Real(0.3, 7, log=True)}))
    ends = np.log([[0.3], [7.0]])
    found = jso.simulate(problem, jso.Request(ends, jax.random.key(0), 1, gradients=True))
    assert np.float32(0.3) <= found.mean[0, 0] < found.mean[1, 0] <= 7
    np.testing.assert_allclose(found.gradient.ravel(), [0.3, 7], rtol=1e-5)
    assert problem.space.decode(ends)["r"].tolist() == [0.3, 7]


def test_where_gets_the_values_of_choices():
    prices = {"fifo": 100, "edd": 400, None: 1000}
    space = jso.Mixed(
        {name: VARIABLES[name] for name in ("servers", "rule", "sizes")},
        where=lambda x: prices[x["rule"]] * x["servers"] + x["sizes"].sum() - 1208,
    )
    space.checked({"servers": 3, "rule": "edd", "sizes": [4, 4]})
    with pytest.raises(ValueError, match=r"where\(x\) = 2,"):
        space.checked({"servers": 3, "rule": "edd", "sizes": [8, 2]})


def test_each_kind_of_space_goes_to_the_solvers_of_that_kind():
    def problem(**variables):
        return jso.Problem(lambda x, key: 0.0, jso.Mixed(variables))

    reals = problem(a=jso.Real(1, 9, log=True), b=jso.Shares(2))
    wholes, choices = problem(a=jso.Integer(0, 9)), problem(a=jso.Choice([1, 2]))
    assert (type(flat(reals).space), type(flat(wholes).space)) == (jso.Box, jso.Lattice)
    assert jso.solvers.SSGD().mismatch(wholes) is jso.solvers.SPSA().mismatch(reals) is None
    with pytest.raises(ValueError, match=r"a Choice.*fit this problem: .*BayesianSearch"):
        jso.solve(choices, jso.solvers.RSPLINE(), budget=10)
    with pytest.raises(ValueError, match=r"Mixed space of reals.*SPSA"):
        jso.solve(reals, jso.solvers.RSPLINE(), budget=10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jso.Real(0, 1, log=True), "above 0"),
        (lambda: jso.Real(2, 1), r"Real\(2, 1\).*above upper"),
        (lambda: jso.Real([0, 0], 1, size=3), "size=3"),
        (lambda: jso.Integer(0.5, 3), "whole numbers.*Real"),
        (lambda: jso.Choice([]), "at least 1"),
        (lambda: jso.Choice("ab"), "a list of values"),
        (lambda: jso.Choice([1, 2, 1.0]), "twice"),
        (lambda: jso.Shares(0), "at least 1"),
        (lambda: jso.Mixed({}), "a dict of variables"),
        (lambda: jso.Mixed({"a": (0, 1)}), "'a' must be a Real"),
        (lambda: SPACE.checked(POINT | {"sever": 1}), "Did you mean 'servers'"),
        (lambda: SPACE.checked({"servers": 1}), "lacks 'rate'"),
        (lambda: SPACE.checked(POINT | {"rate": 11}, "x0"), r"x0\['rate'\] = 11.0 is not in"),
        (lambda: SPACE.checked(POINT | {"rate": math.nan}), "is not in"),
        (lambda: SPACE.checked(POINT | {"servers": 2.5}), "not whole"),
        (lambda: SPACE.checked(POINT | {"stock": 1}), "2 values"),
        (lambda: SPACE.checked(POINT | {"rule": 1}), "not among the values"),
        (lambda: SPACE.checked(POINT | {"sizes": jnp.array([2, 2])}), "or an index"),
        (lambda: SPACE.checked(POINT | {"split": [0.5, 0.6]}), "sums to 1.1"),
        (lambda: SPACE.checked([1, 2]), "a dict with the keys"),
        (lambda: SPACE.checked(jnp.ones(9)), "space.decode"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
