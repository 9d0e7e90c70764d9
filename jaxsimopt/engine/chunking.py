"""Choosing how many replications to evaluate side by side, from the oracle's own program."""

import math
from typing import Any, NamedTuple

import jax
from jax.extend.core import jaxprs_in_params

_ASSUMED_LOOP_TURNS = 100  # fitted: for a while loop, whose length is unknown until it runs
_CHEAP_WORK = 2_000  # fitted: elements that cost as much as a replication's bookkeeping
_LANES = 32  # fitted: a few vector registers' worth
_CPU_CHUNK_ELEMENTS = 2**18  # fitted: keeps a chunk's largest array in cache
_ACCELERATOR_CHUNK_ELEMENTS = 2**26  # a limit: 256 MB in float32
_CPU_WIDEST = 256  # fitted: wider chunks gain no speed
_ACCELERATOR_WIDEST = 2**14  # a limit
_ACCELERATOR_NARROWEST = 1024  # a limit, not measured on a device
_ACCELERATOR_LANES_A_ROW = 16  # a limit, not measured on a device


class OracleSize(NamedTuple):
    """Rough costs of one replication, in array elements."""

    work: int
    largest_array: int

    @property
    def cheap(self) -> bool:
        """Whether a replication costs no more than the bookkeeping around it."""
        return self.work <= _CHEAP_WORK


def measure(jaxpr: Any) -> OracleSize:
    work, largest = 0, 1
    for equation in jaxpr.eqns:
        written = max(
            (math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars), default=0
        )
        inner = [measure(part) for part in jaxprs_in_params(equation.params)]
        name = equation.primitive.name
        turns = _ASSUMED_LOOP_TURNS if name == "while" else equation.params.get("length", 1)
        work += turns * sum(part.work for part in inner) if inner else written
        largest = max(largest, written, *(part.largest_array for part in inner))
    return OracleSize(work, largest)


def chunk_width(size: OracleSize, rows: int, single: bool) -> int:
    """Wide chunks vectorise better; narrow ones waste less on the idle lanes of the last chunk."""
    if jax.default_backend() == "cpu":
        widest, elements = _CPU_WIDEST, _CPU_CHUNK_ELEMENTS
        wanted = rows if single else widest if size.cheap else max(_LANES, rows)
    else:
        widest, elements = _ACCELERATOR_WIDEST, _ACCELERATOR_CHUNK_ELEMENTS
        wanted = rows if single else max(_ACCELERATOR_NARROWEST, _ACCELERATOR_LANES_A_ROW * rows)
    fits = max(1, elements // size.largest_array)
    width = min(wanted if single else _power_of_two(wanted), widest, _power_of_two(fits))
    if rows <= width or size.cheap:
        return width
    # Share the rows evenly, or a replication of each could leave the last chunk nearly empty.
    share = math.ceil(rows / math.ceil(rows / width))
    return min(width, _LANES * math.ceil(share / _LANES))


def _power_of_two(number: int) -> int:
    return 1 << (number.bit_length() - 1)
