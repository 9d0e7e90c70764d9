"""A traced replication, in two parts: its draws, and what a point makes of them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimopt.engine.chunking import OracleSize, measure
from jaxsimopt.engine.faults import failing_on_faults
from jaxsimopt.engine.jaxprs import bare_type, with_constants_as_inputs
from jaxsimopt.engine.lanes.interpreter import evaluate
from jaxsimopt.engine.lanes.values import Lanes, lifted
from jaxsimopt.engine.streams import GENERATOR, wrap_words

Function = Callable[[Any, Array, Array], Array]  # of what it is bound to, a point and key words

_MOST_HELD = 2**14  # a limit: entries a replication that are kept from its draws


@dataclasses.dataclass(frozen=True, eq=False)
class Replication:
    """A program from parameters, a point, a stream's key words and an index, to the outputs.

    Attributes:
        per_point: For each parameter, whether it goes with the point, as a grid's settings do.
        drawing: From the other parameters and the stream to all that does not depend on the point.
        using: From that, the point's parameters and the point to the outputs.
    """

    whole: Any
    per_point: tuple[bool, ...]
    drawing: Any
    using: Any

    @property
    def outputs(self) -> int:
        return self.whole.outvars[0].aval.shape[0]

    @functools.cached_property
    def size(self) -> OracleSize:
        return measure(self.whole, (*self.per_point, True, True, True))

    @functools.cached_property
    def drawing_work(self) -> int:
        """The part of `size.work` that points on one stream can share."""
        common = [False] * self.per_point.count(False)
        return 0 if self.drawing is None else measure(self.drawing, (*common, True, True)).work

    def draw(self, parameters: Sequence[Any], key_words: Array, indices: Array) -> list[Any]:
        """For replication `indices[i]` of the stream `key_words[:, i]`."""
        common = [v for v, own in zip(parameters, self.per_point, strict=True) if not own]
        stream = [Lanes(key_words), Lanes(indices.astype(jnp.uint32))]
        if self.drawing is None:
            return stream
        return evaluate(self.drawing, [*common, *stream], len(indices))

    def use(self, parameters: Sequence[Any], draws: list[Any], x: Any, width: int) -> Array:
        """The outputs, a column for each replication. `x` is one point, or `Lanes` of them."""
        if self.drawing is None:
            inputs = [*parameters, x, *draws]
            return lifted(evaluate(self.whole, inputs, width)[0], width)[0]
        own = [v for v, own in zip(parameters, self.per_point, strict=True) if own]
        return lifted(evaluate(self.using, [*draws, *own, x], width)[0], width)[0]


def traced(
    function: Function, bound: Any, point: Any, generator: str = GENERATOR
) -> tuple[Any, list[Array]]:
    """The program of a replication, and its parameters: all that it is bound to or closes over."""
    words, index = (jax.ShapeDtypeStruct(shape, jnp.uint32) for shape in ((2,), ()))
    closed = jax.make_jaxpr(_indexed(function, generator))(bound, point, words, index)
    parameters = [jnp.asarray(value) for value in (*closed.consts, *jax.tree.leaves(bound))]
    return failing_on_faults(_opened(closed.jaxpr)), parameters


@functools.lru_cache(maxsize=64)  # JAX keeps its traces by function
def _indexed(function: Function, generator: str) -> Callable[..., Array]:
    def replication(bound: Any, x: Array, key_words: Array, index: Array) -> Array:
        key = jax.random.fold_in(wrap_words(key_words, generator), index)
        return function(bound, x, jax.random.key_data(key))

    return replication


@functools.lru_cache(maxsize=64)
def _opened(jaxpr: Any) -> Any:
    return with_constants_as_inputs(jaxpr)


@functools.lru_cache(maxsize=64)
def in_two_parts(whole: Any, per_point: tuple[bool, ...]) -> Replication:
    try:
        drawing, using = _divided(whole, (*per_point, True, False, False))
    except Exception:  # partial evaluation is not a stable part of JAX, and only saves time
        return Replication(whole, per_point, None, None)
    held = sum(v.aval.size for v in drawing.jaxpr.outvars if v not in drawing.jaxpr.invars)
    if whole.effects or held > _MOST_HELD:
        return Replication(whole, per_point, None, None)
    return Replication(whole, per_point, drawing, using)


def _divided(whole: Any, late: tuple[bool, ...]) -> tuple[Any, Any]:
    """JAX's own partial evaluation, which also takes the draws out of a scan."""
    from jax.extend.linear_util import wrap_init
    from jax.interpreters import partial_eval

    types, found = [v.aval for v in whole.invars], []

    def early_part(*early: Any) -> list[Any]:
        given, value = iter(early), partial_eval.PartialVal
        inputs = [
            value.unknown(aval) if flag else value.known(next(given))
            for aval, flag in zip(types, late, strict=True)
        ]
        run = functools.partial(jax.core.eval_jaxpr, whole, [])
        rest, _, held = partial_eval.trace_to_jaxpr_nounits(
            wrap_init(run, debug_info=whole.debug_info.with_unknown_names()), inputs, True
        )
        found.append(rest)
        return list(held)

    early = [bare_type(aval) for aval, flag in zip(types, late, strict=True) if not flag]
    return jax.make_jaxpr(lambda *given: early_part(*given))(*early), _opened(found[0])
