"""The geometry that boxes and lattices share: bounds and linear constraints."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimopt.base.checks import MAX_DIMENSION, is_traced
from jaxsimopt.base.precision import full_products
from jaxsimopt.base.pytree import static
from jaxsimopt.core.spaces.base import Space

_PROJECTION_SWEEPS = 500  # a limit
_MOMENTUM_LAG = 3  # from a paper: Nesterov's momentum k / (k + 3)
_BOUND_SLACK = 1e-7  # derived: just over float32's relative rounding error
_FACE_SLACK = 1e-6  # fitted: several such roundings, in a row of A x
_WINDOW_REACH = 2  # fitted: a window's half-width, in magnitudes of its centre
_LEAST_LATTICE_MAGNITUDE = 5  # fitted: leaves a window at 0 some points to search
_LEAST_NORM = 1e-30  # a limit: keeps a row of zeros from dividing by 0
_UNBOUNDED_WIDTH = 2.0  # fitted: puts the anchor up to 1 inside along an infinite axis
_ANCHOR_GAP = 0.2  # fitted: the anchor need only be nearly the deepest point
_TWO_LISTS = (
    "Give all the lower bounds, then all the upper ones (inf for none): for the ranges (0, 1) and "
    "(2, 3), write ([0, 2], [1, 3]), or (*zip(*ranges))."
)


class Polytope(Space):
    """The points with `lower <= x <= upper` and `A x <= b`."""

    lower: Any
    upper: Any
    A: Any
    b: Any
    anchor: Any  # a member, deep inside where there is an inside
    bounded: bool = static()

    limit: ClassVar[float]  # no coordinate passes this, so that arithmetic cannot overflow
    integer: ClassVar[bool]

    def __init__(self, lower: Any, upper: Any = None, *, A: Any = None, b: Any = None) -> None:
        if upper is None:
            raise TypeError(f"{type(self).__name__} needs lower and upper. {_TWO_LISTS}")
        if is_traced(lower, upper, A, b):
            if A is not None or b is not None:
                raise TypeError("Build a space with linear constraints outside jit and vmap.")
            lower, upper = jnp.broadcast_arrays(*map(jnp.atleast_1d, (lower, upper)))
            lower, upper = self._stored(lower), self._stored(upper)
            anchor = self._stored(lower / 2 + upper / 2)
            self._set(lower=lower, upper=upper, A=None, b=None, anchor=anchor, bounded=True)
            return
        lower, upper = self._checked_bounds(lower, upper)
        A, b = _checked_constraints(A, b, lower.size)
        finite = np.isfinite(lower) & np.isfinite(upper)
        if A is None:
            middle = np.where(finite, lower, 0) / 2 + np.where(finite, upper, 0) / 2
            anchor = np.clip(middle, lower, upper)
        else:
            anchor = _deepest_point(lower, upper, A, b, self.integer)
        self._set(lower=self._stored(lower), upper=self._stored(upper), A=A, b=b)
        self._set(anchor=self._stored(anchor), bounded=bool(finite.all()))

    def _stored(self, values: Any) -> Any:
        """Bounds or a point, in the form that the space keeps."""
        raise NotImplementedError

    def _checked_bounds(self, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = (np.atleast_1d(np.asarray(bound, float)) for bound in (lower, upper))
        if lower.ndim > 1 or upper.ndim > 1 or 0 in (lower.size, upper.size):
            raise ValueError(
                f"lower and upper must each be a flat, non-empty list of numbers. {_TWO_LISTS}"
            )
        if lower.size != upper.size and 1 not in (lower.size, upper.size):
            raise ValueError(
                f"lower has {lower.size} entries and upper has {upper.size}; "
                "give each one entry for every coordinate."
            )
        if (size := max(lower.size, upper.size)) > MAX_DIMENSION:
            raise ValueError(f"The dimension is {size:,}, above the limit of {MAX_DIMENSION:,}.")
        lower, upper = (np.array(bound) for bound in np.broadcast_arrays(lower, upper))
        both = np.concatenate([lower, upper])
        if np.isnan(both).any() or (lower == np.inf).any() or (upper == -np.inf).any():
            raise ValueError("A bound is NaN or the wrong infinity; no bound is -inf and inf.")
        if (lower > upper).any():
            i = int(np.argmax(lower > upper))
            raise ValueError(
                f"lower[{i}] = {lower[i]:g} is above upper[{i}] = {upper[i]:g}; "
                "give the lower bounds first."
            )
        finite = both[np.isfinite(both)]
        if (np.abs(finite) > self.limit).any():
            raise ValueError(f"A bound passes the limit of {self.limit:g}; use inf for no bound.")
        if self.integer and (finite % 1).any():
            raise ValueError(
                f"Lattice bounds must be whole numbers, not {finite[finite % 1 != 0][0]:g}; "
                "round them, or use Box for continuous variables."
            )
        return lower, upper

    @property
    def dimension(self) -> int:
        return self.lower.shape[-1]

    def default_start(self) -> Any:
        return self.anchor

    def checked(self, x: Any, name: str = "x") -> Any:
        if is_traced(x, self):
            return jnp.atleast_1d(jnp.asarray(x, self.dtype))
        point = np.atleast_1d(np.asarray(x, float))
        if point.shape != (self.dimension,):
            raise ValueError(
                f"{name} has shape {point.shape}, but the space has {self.dimension} coordinates."
            )
        if self.integer and np.isfinite(point).all() and (point % 1).any():
            raise ValueError(f"{name} = {point} is outside the space: a Lattice holds integers.")
        # A float32 answer that sits on a bound such as 0.1 must be accepted back.
        lower, upper = np.asarray(self.lower, float), np.asarray(self.upper, float)
        slack = 0 if self.integer else _BOUND_SLACK * np.abs(np.nan_to_num(point))
        within = np.isfinite(point) & (point >= lower - slack) & (point <= upper + slack)
        if not within.all():
            i = int(np.argmin(within))
            raise ValueError(
                f"{name} is outside the space: {name}[{i}] = {point[i]:g} is not in "
                f"[{lower[i]:g}, {upper[i]:g}]. Move it, or widen the bounds."
            )
        if self.A is not None:
            A, b = np.asarray(self.A), np.asarray(self.b)
            broken = A @ point > b + _FACE_SLACK * (np.abs(A) @ np.abs(point) + np.abs(b))
            if broken.any():
                row = int(np.argmax(broken))
                raise ValueError(f"{name} is outside the space: it breaks row {row} of A x <= b.")
        return self._stored(np.clip(point, lower, upper))

    def contains(self, x: Array) -> Array:
        x = jnp.asarray(x)
        inside = jnp.all((x >= self.lower) & (x <= self.upper) & jnp.isfinite(x))
        if self.integer and jnp.issubdtype(x.dtype, jnp.floating):
            inside &= jnp.all(x == jnp.round(x))
        if self.A is None:
            return inside
        return inside & jnp.all(self._room(x) >= -self._rounding(x))

    @full_products
    def _room(self, x: Array) -> Array:
        return self.b - jnp.asarray(self.A) @ x.astype(float)

    @full_products
    def _rounding(self, x: Array) -> Array:
        """A bound on the rounding error in `_room`."""
        size = jnp.abs(self.A) @ jnp.abs(x.astype(float)) + jnp.abs(self.b)
        return 2 * jnp.finfo(size.dtype).eps * size

    def window(self, near: Array | None = None) -> tuple[Array, Array]:
        """Finite bounds: the space's own, or `near` +- 2 max(|near|, 5 on a lattice or else 1)."""
        lower, upper = jnp.asarray(self.lower), jnp.asarray(self.upper)
        if self.bounded:
            return lower, upper
        centre = jnp.asarray(self.anchor if near is None else near, float)
        least = _LEAST_LATTICE_MAGNITUDE if self.integer else 1
        reach = _WINDOW_REACH * jnp.maximum(jnp.abs(centre), least)
        low = jnp.maximum(centre - reach, -self.limit).astype(lower.dtype)
        high = jnp.minimum(centre + reach, self.limit).astype(upper.dtype)
        return (
            jnp.where(lower <= -self.limit, low, lower),
            jnp.where(upper >= self.limit, high, upper),
        )

    @full_products
    def chord(
        self, x: Array, direction: Array, window: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """The range of t for which `x + t direction` meets the bounds and linear constraints."""
        lower, upper = window or (self.lower, self.upper)
        direction = direction.astype(float)
        rates = [direction, -direction]
        rooms = [(upper - x).astype(float), (x - lower).astype(float)]
        if self.A is not None:
            rates.append(jnp.asarray(self.A) @ direction)
            rooms.append(self._room(x) + self.integer * self._rounding(x))
        rate, room = jnp.concatenate(rates), jnp.maximum(jnp.concatenate(rooms), 0)
        reach = room / jnp.where(rate == 0, 1, rate)
        return (
            jnp.max(jnp.where(rate < 0, reach, -jnp.inf)),
            jnp.min(jnp.where(rate > 0, reach, jnp.inf)),
        )

    def _clip(self, x: Array) -> Array:
        lower, upper = jnp.maximum(self.lower, -self.limit), jnp.minimum(self.upper, self.limit)
        return jnp.clip(x, lower, upper)

    @full_products
    def _nearest_real_point(self, x: Array) -> Array:
        """The Euclidean projection, integrality aside, by accelerated ascent on the dual."""
        norms = jnp.maximum(jnp.linalg.norm(self.A, axis=1), _LEAST_NORM)
        normals, levels = self.A / norms[:, None], self.b / norms
        step = 1 / jnp.max(jnp.sum(jnp.abs(normals @ normals.T), axis=1))  # Gershgorin
        tolerance = jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(x))

        def ascend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            sweeps, age, prices, ahead, _ = carry
            excess = normals @ self._clip(x - ahead @ normals) - levels
            new = jnp.maximum(ahead + step * excess, 0)
            age = jnp.where((new - ahead) @ (new - prices) < 0, 0, age + 1)  # restart on overshoot
            moved = jnp.max(jnp.abs(new - ahead)) / step
            return sweeps + 1, age, new, new + age / (age + _MOMENTUM_LAG) * (new - prices), moved

        zero, prices = jnp.zeros((), x.dtype), jnp.zeros_like(levels)
        start: tuple[Array, ...] = (zero, zero, prices, prices, zero + jnp.inf)
        end = jax.lax.while_loop(
            lambda carry: (carry[0] < _PROJECTION_SWEEPS) & (carry[4] > tolerance), ascend, start
        )
        return self._clip(x - end[2] @ normals)

    def _first_member(self, candidates: Array, inside: Array) -> Array:
        members = jax.vmap(self.contains)(candidates)
        return jnp.where(members.any(), candidates[jnp.argmax(members)], inside)


def _checked_constraints(A: Any, b: Any, dimension: int) -> tuple[Any, Any]:
    if A is None and b is None:
        return None, None
    if A is None or b is None:
        raise ValueError("Linear constraints A x <= b need both A and b.")
    A, b = np.atleast_2d(np.array(A, float)), np.atleast_1d(np.array(b, float))
    if b.ndim != 1 or A.shape != (b.size, dimension):
        raise ValueError(
            f"A has shape {A.shape} and b has shape {b.shape}; A needs one row for each entry of "
            f"b, and {dimension} columns."
        )
    if not (np.isfinite(A).all() and np.isfinite(b).all()):
        raise ValueError("A and b must be finite; drop a row that does not constrain.")
    return (A, b) if b.size else (None, None)


def _deepest_point(
    lower: np.ndarray, upper: np.ndarray, A: np.ndarray, b: np.ndarray, integer: bool
) -> np.ndarray:
    """The centre of the largest ball inside, each axis scaled by its width."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    width = upper - lower
    scale = np.where(np.isfinite(width), width, _UNBOUNDED_WIDTH)
    identity = np.eye(lower.size)
    faces, levels = np.vstack([A, identity, -identity]), np.concatenate([b, upper, -lower])
    faces, levels = faces[np.isfinite(levels)], levels[np.isfinite(levels)]
    depth = np.linalg.norm(faces * scale, axis=1)
    solution = milp(
        np.append(np.zeros(lower.size), -1),
        constraints=LinearConstraint(np.column_stack([faces, depth]), -np.inf, levels),
        bounds=Bounds(np.append(lower, 0), np.append(upper, 0.5)),
        integrality=np.append(np.full(lower.size, integer), False),
        options={"mip_rel_gap": _ANCHOR_GAP},
    )
    if solution.x is None:
        raise ValueError("The space is empty: no point meets both the bounds and A x <= b.")
    point = solution.x[:-1]
    return np.round(point) if integer else np.clip(point, lower, upper)
