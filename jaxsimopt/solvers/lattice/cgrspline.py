"""cgR-SPLINE: restarts of a local lattice search on relaxed sample-path problems."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxsimopt.base.branching import when
from jaxsimopt.base.checks import in_range
from jaxsimopt.base.pytree import select, take
from jaxsimopt.core.problem import Problem
from jaxsimopt.core.request import Estimates, Request
from jaxsimopt.core.solver import Solver, State, register
from jaxsimopt.core.spaces import Lattice
from jaxsimopt.solvers.lattice.rspline import RSPLINE
from jaxsimopt.solvers.wrappers.multistart import FINAL, SEARCH, SELECT, Multistart, MultistartState
from jaxsimopt.stats import chance, ranking
from jaxsimopt.stats.pool import Pool
from jaxsimopt.stats.relaxation import Relaxation
from jaxsimopt.stats.schedules import Geometric

REPORT = FINAL + 1
_CONFIDENCE_DECAY = 0.65  # alpha_r = alpha (1 - 0.65^(r + 1)), as in the paper's Table 1


class CgRSPLINEState(MultistartState):
    local_solution: Array  # the paper's Y_r
    report_key: Array
    comparison_size: Array  # the paper's t_r


@register
class CgRSPLINE(Multistart):
    """Global search on a lattice under stochastic constraints (Nagaraj and Pasupathy).

    It is `Multistart` around a local lattice solver, and takes the same settings. `memory=0`
    replaces the race by the paper's Step 13: after each restart, the incumbent and the new local
    solution are compared on a fresh sample, by the relaxed test unless a `tolerance` is given.
    `patience` is the premature stopping of section 7.3.

    Args:
        reporting_confidence: The alpha of section 7.2. A local solution whose chance of passing the
            relaxed test is too low gives way to an axis neighbour whose chance is high enough.
            `None` switches this off.

    >>> result = jso.solve(jso.problems.bus_scheduling(), jso.solvers.CgRSPLINE(), budget=20_000)
    >>> result.x.tolist()
    [0, 1, 0, 1, 0, 1, 0, 1, 0]
    """

    inner: Solver = RSPLINE()
    patience: int | None = 3
    reporting_confidence: float | None = None

    _least_memory = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        in_range("reporting_confidence", self.reporting_confidence, above=0, below=1)

    @classmethod
    def as_published(cls, **settings: Any) -> Self:
        """The listing of Figure 2 with the three heuristics of section 7.

        The paper gives no schedules; these match the growth of the work in its Table 1.
        """
        published: dict[str, Any] = {
            "inner": RSPLINE.as_published(sample_sizes=Geometric(8, 1.1)),
            "restart_budgets": Geometric(750, 1.5),
            "warm_start": False,
            "memory": 0,
            "selection_share": 0.02,
            "reporting_confidence": 0.95,
        }
        return cls(**published | settings)

    def mismatch(self, problem: Problem) -> str | None:
        if not isinstance(problem.space, Lattice):
            return f"searches a Lattice, not a {type(problem.space).__name__}"
        return super().mismatch(problem)

    def start(self, state: State, key: Array) -> CgRSPLINEState:
        restarts = super().start(state, key)
        zero = jnp.zeros((), jnp.int32)
        return CgRSPLINEState.extend(
            restarts, local_solution=state.x, report_key=key, comparison_size=zero
        )

    def _requests(self, state: Any) -> list[tuple[Array, Request]]:
        requests = super()._requests(state)
        if self.reporting_confidence is None:
            return requests
        neighbours, valid = state.space.neighbours(state.local_solution)
        points = jnp.concatenate([state.local_solution[None], neighbours])
        size = jnp.minimum(state.sample_size, state.remaining // (len(points) + 2))
        counts = size * jnp.concatenate([jnp.array([True]), valid])
        return [*requests, (state.phase == REPORT, Request(points, state.report_key, counts))]

    def _between_searches(self, state: Any, estimates: Estimates, key: Array) -> MultistartState:
        searched, reported = state.phase == SEARCH, state.phase == REPORT
        solution = self.inner.recommend(state.inner)
        to_report = state.replace(phase=REPORT, local_solution=solution, report_key=key)
        reports = self.reporting_confidence is not None and state.constraint_count > 0
        if reports:
            solution = self._reported(state, estimates)
        entering = reported if reports else searched
        judge = self._race if self.memory else self._compare
        judged = judge(state, estimates, entering, solution, key)
        return select(searched, to_report, judged) if reports else judged

    def _relaxed_test(self, estimates: Estimates) -> Array:
        """The inner solver's tolerance, at its starting exponent."""
        relaxation = getattr(self.inner, "relaxation", Relaxation())
        if relaxation is None:
            return jnp.zeros_like(estimates.constraints)
        return relaxation.tolerance(estimates)

    @jax.jit
    def _pass_probability(self, estimates: Estimates) -> Array:
        """The paper's psi. It is the chance of passing the relaxed test, not of being feasible."""
        room = self._relaxed_test(estimates) - estimates.constraints
        stderr = estimates.stderr[:, 1:]
        return jnp.prod(jnp.where(stderr > 0, ndtr(room / stderr), room >= 0), axis=1)

    def _confidence(self, restart: Any) -> Any:
        return self.reporting_confidence * (1 - _CONFIDENCE_DECAY ** (restart + 1))

    def _reported(self, state: CgRSPLINEState, estimates: Estimates) -> Array:
        confident = self._pass_probability(estimates) >= self._confidence(state.iteration + 1)
        neighbour = jnp.argmin(jnp.where(confident, estimates.objective, jnp.inf))
        return state.request.points[jnp.where(confident[0], 0, neighbour)]

    def _compare(
        self, state: Any, estimates: Estimates, entering: Array, solution: Array, key: Array
    ) -> MultistartState:
        """Steps 12 and 13."""
        size = jnp.maximum(state.comparison_size, state.sample_size)
        pair = Pool.empty(2, state.x, state.constraint_count, key)
        pair = pair.replace(proving=state.pool.proving)
        pair = pair.add(jnp.where(state.iteration == 0, solution, state.x)).add(solution)
        entered = state.replace(
            phase=jnp.where(self._is_last(state), FINAL, SELECT),
            pool=pair,
            comparison_size=size,
            counts=pair.occupied * jnp.minimum(size, state.remaining // 2),
        )
        pool = state.pool.absorb(estimates)
        scale = ranking.constraint_scale(take(pool.estimates, 0))
        allowed = self._relaxed_test(pool.estimates)
        if self.tolerance is not None:
            allowed = chance.allowance(pool.estimates, self.tolerance)
        scores = ranking.score(pool.estimates, allowed, scale)
        winner = ranking.best(scores._replace(tightness=jnp.zeros(2)), pool.occupied)
        feasible, final = scores.violation[winner] == 0, state.phase == FINAL
        compared = (state.phase == SELECT) | final
        return when(
            compared,
            lambda old: self._conclude(old.replace(pool=pool), winner, feasible, final, key),
            select(entering, entered, state),
        )

    def details(self, state: Any) -> dict[str, Any]:
        """`restarts` has the columns of the paper's Table 1.

        `pass_probability` is its psi, the chance of passing the relaxed test, and `confidence` is
        its alpha_r. Neither is the chance of being feasible: see `Result.feasibility`.
        """
        columns = super().details(state)["restarts"]
        chances = np.asarray(self._pass_probability(state.log.estimates))
        columns["pass_probability"] = chances[: len(columns["restart"])]
        if self.reporting_confidence is not None:
            columns["confidence"] = self._confidence(columns["restart"])
        return {"restarts": columns}
