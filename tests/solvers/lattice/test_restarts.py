import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsimopt as jso
from jaxsimopt.front.solve import solve_repeatedly
from jaxsimopt.solvers import COMPASS, RSPLINE, CgRSPLINE, Relaxation
from jaxsimopt.solvers.parts.simplex import chain, chain_gradient

EXAMPLE = jso.problems.binding_constraint()


def test_the_simplex_holds_its_point_and_reads_a_linear_gradient():
    fractions, slope = np.array([0.2, 0.9, 0.5]), np.array([3.0, -1.0, 2.0])
    corners = chain(jnp.array([4, 0, 7]), fractions)
    np.testing.assert_allclose(np.array([0.1, 0.4, 0.3, 0.2]) @ corners, [4.2, 0.9, 7.5], 1e-6)
    np.testing.assert_allclose(chain_gradient(corners, corners @ slope), slope)


def test_rule_8_clips_the_slack_between_two_tolerances():
    deviation, size, means = 2.0, 100, np.array([0.3, -0.1, -0.8, -5.0])
    row = jso.Estimates(
        jnp.array(size), jnp.append(0, means), jnp.full(5, deviation**2), jnp.array(0)
    )
    relaxation = Relaxation(adaptive=True)
    tolerances = relaxation.tolerance(row, relaxation.next_exponents(row, jnp.full(4, 0.3)))
    np.testing.assert_allclose(tolerances, np.clip(-means, 2 / size**0.45, 2 / size**0.1), 1e-5)


@pytest.mark.parametrize("exponent", [None, 0.25])
@pytest.mark.slow
def test_a_binding_optimum_is_accepted_at_the_rate_that_its_relaxation_gives(exponent):
    size, runs = 100, 400
    solver = RSPLINE(sample_sizes=size, relaxation=exponent and Relaxation(exponent))
    problem = EXAMPLE.replace(x0=[5, 0])

    def accepted(key):
        return jso.run(solver, problem, key, size).state.feasible

    passes = int(jax.jit(jax.vmap(accepted))(jax.random.split(jax.random.key(0), runs)).sum())
    chance = stats.t(size - 1).cdf(size ** (0.5 - exponent)) if exponent else 0.5
    assert stats.binomtest(passes, runs, chance).pvalue > 1e-3


def test_a_point_is_seldom_simulated_twice_on_one_sample_path():
    problem = jso.Problem(
        lambda x, key: jnp.sum((x - 9.0) ** 2), jso.Lattice([0] * 3, 30), x0=[25] * 3
    )
    solver, seen = RSPLINE(), []
    state = solver.init(problem, jax.random.key(0), 2000)
    while state.running:
        request = solver.ask(state)
        seen += [
            (int(state.iteration), *x)
            for x in np.asarray(request.points)[request.counts > 0].tolist()
        ]
        state = solver.step(problem, state)
    assert state.x.tolist() == [9, 9, 9]
    assert len(set(seen)) > 0.97 * len(seen)  # only a collision in the hash table repeats one


@pytest.mark.slow
def test_exchange_moves_slide_along_a_fixed_sum_where_axis_moves_cannot():
    space = jso.Lattice([0] * 3, 9, A=[[1, 1, 1], [-1, -1, -1]], b=[9, -9])
    problem = jso.Problem(lambda x, key: jnp.sum((x - 3.0) ** 2), space, x0=[9, 0, 0])
    assert jso.solve(problem, RSPLINE(), budget=500).x.tolist() == [3, 3, 3]
    assert jso.solve(problem, RSPLINE(neighbourhood="axis"), budget=500).x.tolist() == [9, 0, 0]


@pytest.mark.slow
def test_the_published_log_has_the_columns_of_table_1():
    result = jso.solve(EXAMPLE, CgRSPLINE.as_published(), budget=20_000)
    log = result.details["restarts"]
    np.testing.assert_allclose(log["confidence"][:3], [0.5486, 0.6891, 0.7804], atol=1e-4)
    assert np.all(np.diff(log["replications"]) > 0)
    assert np.all(np.diff(log["sample_size"][:-1]) >= 0)  # Step 12; the last may be cut short
    assert log["replications"][-1] == result.replications <= 20_000
    np.testing.assert_array_equal(log["x"][-1], result.x)
    np.testing.assert_array_equal(log["objective"], log["x"][:, 0] + 3 * log["x"][:, 1] ** 2)
    # Premature stopping gives more restarts for the budget, and can be switched off.
    plain = CgRSPLINE.as_published(patience=None, reporting_confidence=None)
    other = jso.solve(EXAMPLE, plain, budget=20_000).details["restarts"]
    assert len(other["restart"]) < len(log["restart"])
    assert "confidence" not in other


def test_reporting_swaps_a_doubtful_solution_for_its_best_confident_neighbour():
    solver = CgRSPLINE.as_published()
    state = solver.init(EXAMPLE, jax.random.key(0), 1000)
    state = state.replace(request=jso.Request([[4, 1], [3, 1], [4, 2], [5, 1]], state.key, 100))

    def reported(first):
        means = jnp.array([[7, first], [6, 3], [16, -1], [8, -1]])
        estimates = jso.Estimates(jnp.full(4, 100), means, jnp.ones((4, 2)), jnp.zeros(4, int))
        return solver._reported(state, estimates).tolist()

    assert (reported(0.0), reported(0.2)) == ([4, 1], [5, 1])


@pytest.mark.optimised
@pytest.mark.parametrize("inner", [RSPLINE(), COMPASS()], ids=["RSPLINE", "COMPASS"])
@pytest.mark.slow
def test_defaults_find_the_binding_optimum_of_the_bus_problem(inner):
    results = solve_repeatedly(jso.problems.bus_scheduling(), CgRSPLINE(inner), 30_000, 0, 12, 2)
    hits = sum(result.x.tolist() == [0, 1] * 4 + [0] for result in results)
    assert stats.binomtest(hits, 12, 0.9, "less").pvalue > 0.01


def test_the_tolerance_decides_the_comparison_when_there_is_no_memory():
    def cost(x, key):
        return 1.0 * x[0], 3 - x[0] + 0.5 * jax.random.normal(key)

    problem, key = jso.Problem(cost, jso.Lattice(0, 9)), jax.random.key(0)
    lenient, strict = (CgRSPLINE(memory=0, tolerance=errors) for errors in (5.0, -5.0))
    assert jso.run(lenient, problem, key, 2000).x <= 3  # where the constraint binds exactly
    assert jso.run(strict, problem, key, 2000).x == 4
