"""Streaming means and variances of a vector function, over rows with traced sample sizes.

The replications of all rows, and under `vmap` of all runs, are laid end to end and evaluated in
chunks of a fixed width. Only the last chunk has idle lanes, and they repeat its last replication.
Each row is summed in replication order, so on a CPU its moments do not depend on where the chunk
boundaries fall: two points that tie under common random numbers tie exactly.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxsimopt.base.branching import in_any_run, when
from jaxsimopt.base.pytree import take
from jaxsimopt.engine import short_draws
from jaxsimopt.engine.chunking import OracleSize, chunk_width, measure
from jaxsimopt.engine.rows import Moments, Rows
from jaxsimopt.engine.streams import wrap_words

# Plain sums lose digits as they grow, so a row is summed this many replications at a time and
# the rounds are merged.
_ROUND = 1024  # fitted
_ROUND_TOTAL = 2**30  # derived: a round's total must fit in int32
_FEW_ROWS = 32  # fitted: up to here, comparing with every row beats a binary search


class _Program(NamedTuple):
    """A traced replication, with everything that it closes over made an argument."""

    evaluate: Callable[[Sequence[Array], Array, Array, Array], Array]
    size: OracleSize
    outputs: int
    checked: int
    width: int | None


def row_moments(
    function: Callable[[Any, Array, Array], Array],
    oracle: Any,
    request: Rows,
    *,
    checked: int | None = None,
    width: int | None = None,
) -> Moments:
    """Moments of `function(oracle, x, key_words)`, which returns a float vector.

    A replication fails if one of its first `checked` entries (by default, any) is not finite.
    """
    point = jax.ShapeDtypeStruct(request.points.shape[1:], request.points.dtype)
    words = jax.ShapeDtypeStruct((2,), jnp.uint32)
    traced = jax.make_jaxpr(function)(oracle, point, words)
    jaxpr, closed_over = traced.jaxpr, len(traced.consts)

    def evaluate(parameters: Sequence[Array], x: Array, key_words: Array, always: Array) -> Array:
        consts, leaves = parameters[:closed_over], parameters[closed_over:]
        return short_draws.evaluate(jaxpr, consts, [*leaves, x, key_words], always)[0]

    parameters = [jnp.asarray(value) for value in (*traced.consts, *jax.tree.leaves(oracle))]
    parameters = [_no_derivative(value) for value in parameters]
    request = request.replace(points=_no_derivative(request.points))
    outputs = traced.out_avals[0].shape[0]
    program = _Program(evaluate, measure(jaxpr), outputs, checked or outputs, width)
    if request.single and program.size.cheap:
        request = when(jnp.any(request.counts == 0), _fill_unused_rows, request)
    return _pooled(program, (False,) * len(parameters))(parameters, request)


def _no_derivative(value: Array) -> Array:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return _refusing(value) if inexact and isinstance(value, jax.core.Tracer) else value


@jax.custom_jvp
def _refusing(value: Array) -> Array:
    return value


@_refusing.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "simulate and run cannot be differentiated. For the gradient in x, pass "
        "Request(..., gradients=True) and read Estimates.gradient. For a parameter, differentiate "
        "the mean of jax.vmap(oracle, (None, 0))(x, keys)."
    )


def _evaluate_lanes(
    program: _Program,
    per_lane: Sequence[bool],
    parameters: list[Array],
    points: Array,
    keys: Array,
    indices: Array,
) -> Array:
    # Each key word and coordinate in a row of its own gives the contiguous loads that vectorise.
    words, coordinates = jax.random.key_data(keys).T, points.T

    def replication(parameters: list[Array], x: Array, words: Array, index: Array) -> Array:
        key = jax.random.fold_in(wrap_words(words), index)
        return program.evaluate(parameters, x, jax.random.key_data(key), always)

    def evaluate() -> Array:
        axes = [0 if flag else None for flag in per_lane]
        return jax.vmap(replication, (axes, 1, 1, 0))(parameters, coordinates, words, indices)

    # The test is always true. A branch is the one wall that keeps XLA from fusing the oracle with
    # the gathers before it, which stops vectorisation, and from copying it into each use after.
    always = in_any_run(indices[0] != -1)
    return jax.lax.cond(always, evaluate, lambda: jnp.full((len(points), program.outputs), jnp.nan))


def _fill_unused_rows(request: Rows) -> Rows:
    """Unused rows repeat a used one, since their own points may lie outside the space."""
    used = request.counts > 0
    source = jnp.where(used, jnp.arange(request.rows), jnp.argmax(used))
    return take(request, source).replace(counts=request.counts)


def _every_row_once(
    program: _Program,
    per_run: tuple[bool, ...],
    parameters: list[Array],
    request: Rows,
    width: int,
) -> Moments:
    """For a cheap oracle, evaluating the unused rows costs less than skipping them."""
    rows = request.rows
    width = min(width, rows)

    def add_chunk(chunk: Array, values: Array) -> Array:
        first = jnp.minimum(chunk * width, rows - width)  # the last chunk overlaps the one before
        part = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, width), request)
        own = _parameters_for(first + jnp.arange(width), rows, per_run, parameters)
        new = _evaluate_lanes(program, per_run, own, part.points, part.keys, part.offsets)
        return jax.lax.dynamic_update_slice_in_dim(values, new, first, 0)

    values = jax.lax.fori_loop(0, -(-rows // width), add_chunk, jnp.zeros((rows, program.outputs)))
    used, finite = request.counts > 0, jnp.isfinite(values[:, : program.checked]).all(axis=1)
    mean = jnp.where((used & finite)[:, None], values, jnp.nan)
    return Moments(request.counts, mean, jnp.zeros_like(mean), (used & ~finite).astype(jnp.int32))


def _parameters_for(
    lane_rows: Array, rows: int, per_run: tuple[bool, ...], parameters: list[Array]
) -> list[Array]:
    return [
        value[lane_rows // (rows // len(value))] if flag else value
        for value, flag in zip(parameters, per_run, strict=True)
    ]


def _pooled(program: _Program, per_run: tuple[bool, ...]) -> Callable[..., Moments]:
    """`_stream`, with a `vmap` rule that joins the runs' requests into one long request.

    A parameter flagged in `per_run` has a leading axis with one entry for each run.
    """
    stream = custom_vmap(functools.partial(_stream, program, per_run))

    @stream.def_vmap
    def join(size: int, batched: list[Any], parameters: list[Array], request: Rows) -> Any:
        def spread(value: Array, has_axis: bool) -> Array:
            return value if has_axis else jnp.broadcast_to(value, (size, *value.shape))

        def flatten(value: Array) -> Array:
            return value.reshape(value.shape[0] * value.shape[1], *value.shape[2:])

        flags = list(zip(parameters, batched[0], per_run, strict=True))
        runs = max((value.shape[int(new)] for value, new, old in flags if old), default=1)
        joined = [
            flatten(spread(value, new)) if old else jnp.repeat(value, runs, 0) if new else value
            for value, new, old in flags
        ]
        request = jax.tree.map(lambda *leaf: flatten(spread(*leaf)), request, batched[1])
        moments = _pooled(program, tuple(new or old for _, new, old in flags))(joined, request)
        moments = jax.tree.map(lambda leaf: leaf.reshape(size, -1, *leaf.shape[1:]), moments)
        return moments, jax.tree.map(lambda _: True, moments)

    return stream


def _stream(
    program: _Program, per_run: tuple[bool, ...], parameters: list[Array], request: Rows
) -> Moments:
    width = program.width or chunk_width(program.size, request.rows, request.single)
    if request.single and program.size.cheap:
        return _every_row_once(program, per_run, parameters, request, width)
    if request.single:
        return _round(program, per_run, parameters, request, width)
    longest = min(max(_ROUND, width), _ROUND_TOTAL // request.rows)

    # Means are carried relative to each row's first round, or float32 would round away the
    # ever smaller corrections of a long sample.
    def add_round(carry: tuple[Array, Moments]) -> tuple[Array, Moments]:
        centre, total = carry
        part = request.replace(
            counts=jnp.minimum(request.counts - total.replications, longest),
            offsets=request.offsets + total.replications,
        )
        latest = _round(program, per_run, parameters, part, width)
        centre = jnp.where(total.successes[:, None] > 0, centre, latest.mean)
        return centre, total.merge(latest._replace(mean=latest.mean - centre))

    empty = Moments.empty(request.rows, program.outputs)
    centre, total = jax.lax.while_loop(
        lambda carry: jnp.any(carry[1].replications < request.counts),
        add_round,
        (empty.mean, empty),
    )
    return total._replace(mean=centre + total.mean)


def _round(
    program: _Program,
    per_run: tuple[bool, ...],
    parameters: list[Array],
    request: Rows,
    width: int,
) -> Moments:
    rows, outputs = request.rows, program.outputs
    ends = jnp.cumsum(request.counts, dtype=jnp.int32)
    first_index = request.offsets - (ends - request.counts)

    def add_chunk(chunk: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        origin, sums = carry
        lane = chunk * width + jnp.arange(width, dtype=jnp.int32)
        position = jnp.minimum(lane, ends[-1] - 1)
        row = jnp.searchsorted(ends, position, "right", method=_search_method(rows))
        own = _parameters_for(row, rows, per_run, parameters)
        values = _evaluate_lanes(
            program,
            per_run,
            own,
            request.points[row],
            request.keys[row],
            first_index[row] + position,
        )
        good = (lane == position) & jnp.isfinite(values[:, : program.checked]).all(axis=1)
        target = jnp.where(good, row, rows)  # a scatter drops an index past the end
        if request.single:
            ones = jnp.ones((width, 1), values.dtype)
            return origin, sums.at[target].set(jnp.hstack([ones, values]), mode="drop")
        # Sums are taken about each row's first good value, which wins by being written last.
        unset = jnp.where(sums[row, 0] == 0, target, rows)
        origin = origin.at[unset[::-1]].set(values[::-1], mode="drop")
        shifted = values - origin[row]
        terms = jnp.hstack([jnp.ones((width, 1), values.dtype), shifted, shifted**2])
        return origin, sums.at[target].add(terms, mode="drop")

    columns = 1 + (outputs if request.single else 2 * outputs)
    start = jnp.zeros((rows, outputs)), jnp.zeros((rows, columns))
    origin, sums = jax.lax.fori_loop(0, (ends[-1] + width - 1) // width, add_chunk, start)
    successes, total = sums[:, :1], sums[:, 1 : 1 + outputs]
    variance = jnp.zeros_like(total)
    if not request.single:
        spread = sums[:, 1 + outputs :] - total * (total / jnp.maximum(successes, 1))
        variance = jnp.maximum(spread, 0) / jnp.maximum(successes - 1, 1)
    mean = jnp.where(successes > 0, origin + total / jnp.maximum(successes, 1), jnp.nan)
    failures = request.counts - successes[:, 0].astype(jnp.int32)
    return Moments(request.counts, mean, variance, failures)


def _search_method(rows: int) -> str:
    return "compare_all" if rows <= _FEW_ROWS else "scan_unrolled"
