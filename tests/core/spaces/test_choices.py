"""A Choice's index is not taken for its value, and its values stay as they were given."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsimopt as jso

SPACE = jso.Mixed({"batch": jso.Choice([16, 32, 64, 128]), "on": jso.Choice([True, False])})
TABLE = np.array([16.0, 32, 64, 128])


@pytest.mark.parametrize(
    ("cost", "name"),
    [
        (lambda x: (x["batch"] - 32.0) ** 2, "batch"),
        (lambda x: jnp.where(x["on"], 1.0, 5.0), "on"),
        (lambda x: 3 * x["batch"], "batch"),
        (lambda x: jnp.where(x["batch"] == 64, 0.0, 1.0), "batch"),
        (lambda x: jnp.where(x["batch"] > 20, 0.0, 1.0), "batch"),
        (lambda x: jax.lax.fori_loop(0, x["batch"], lambda i, t: t + 1.0, 0.0), "batch"),
        (lambda x: jax.lax.cond(x["on"], lambda: 1.0, lambda: 5.0), "on"),
        (lambda x: 2.5 * ~x["on"], "on"),
    ],
)
def test_an_index_that_is_used_as_a_quantity_is_warned_of(cost, name):
    with pytest.warns(RuntimeWarning, match=rf"x\['{name}'\] is used as a quantity.*with_values"):
        jso.Problem(lambda x, key: cost(x), SPACE)
    with pytest.warns(RuntimeWarning, match="used as a quantity"):
        jso.Problem(lambda x, key: 0.0, SPACE, exact=cost)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: jnp.asarray(TABLE)[x["batch"]],
        lambda x: jnp.outer(TABLE, jnp.array([1, 9])).ravel()[2 * x["batch"] + x["on"]],
        lambda x: jnp.take(TABLE, x["batch"]),
        lambda x: jax.nn.one_hot(x["batch"], 4) @ TABLE,
        lambda x: jax.lax.switch(x["batch"], [lambda v=v: v for v in TABLE]),
        lambda x: jnp.where(x["batch"] == 1, 32.0, 0.0),
        lambda x: jnp.where(SPACE.with_values(x)["on"], SPACE.with_values(x)["batch"], 0),
    ],
)
def test_an_index_that_is_used_as_one_is_not(cost):
    problem = jso.Problem(lambda x, key: cost(x), SPACE)
    assert problem.oracle({"batch": 32, "on": True}, jax.random.key(0)) == 32


def test_a_search_on_the_values_finds_the_best():
    def cost(x, key):
        x = SPACE.with_values(x)
        return (x["batch"] - 32.0) ** 2 + jnp.where(x["on"], 1.0, 5.0) + jax.random.normal(key)

    result = jso.solve(jso.Problem(cost, SPACE), jso.solvers.RandomSearch(), budget=500)
    assert result.x == {"batch": 32, "on": True}


@dataclasses.dataclass
class Plan:
    jobs: list


@pytest.mark.parametrize(
    ("wrap", "jobs"),
    [
        (list, lambda value: value),
        (lambda jobs: {"jobs": jobs}, lambda value: value["jobs"]),
        (lambda jobs: (jobs, np.ones(2)), lambda value: value[0]),
        (Plan, lambda value: value.jobs),
    ],
)
def test_a_simulator_cannot_alter_the_values(wrap, jobs):
    def emptying(x, rng):
        return sum(jobs(x["order"]).pop() for _ in range(len(jobs(x["order"]))))

    orders = [[5, 6], [1, 2], [9, 9]]
    space = jso.Mixed({"order": jso.Choice([wrap(list(order)) for order in orders])})
    problem = jso.Problem(jso.HostOracle(emptying), space)
    result = jso.solve(problem, jso.solvers.RandomSearch(), budget=100)
    assert (jobs(result.x["order"]), result.objective.mean) == ([1, 2], 3)
    assert list(map(jobs, space.variables["order"].values)) == orders


@pytest.mark.parametrize("value", [object(), dataclasses.make_dataclass("Fast", [], frozen=True)()])
def test_a_simulator_gets_the_very_object_if_it_is_hashable(value):
    oracle = jso.HostOracle(lambda x, rng: float(x["a"] is value))
    problem = jso.Problem(oracle, jso.Mixed({"a": jso.Choice([None, value])}))
    assert jso.estimate(problem, [value], replications=2).objective.mean == 1


@pytest.mark.parametrize("form", [np.array, jnp.array, list, tuple])
def test_an_equal_array_is_among_the_values(form):
    space = jso.Mixed({"weights": jso.Choice([np.array([1, 2]), np.array([3, 4])])})
    assert space.encode({"weights": form([3, 4])}).tolist() == [1]
    assert space.with_values({"weights": 1})["weights"].tolist() == [3, 4]
    with pytest.raises(ValueError, match="not among the values"):
        space.encode({"weights": np.array([3, 5])})
