"""Matrix factorisations, one matrix at a time.

On a CPU, jaxlib spreads a batch of them over its thread pool and waits for them there. Once every
thread of the pool is waiting so, as two batches on two cores soon are, the process hangs.
"""

import functools
import math
from typing import Any

import jax
from jax import lax

from jaxsimopt.base.compat import jaxprs_in_params
from jaxsimopt.engine.lanes.values import Lanes, spread, varies

ROUTINES = frozenset({"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "lu", "ormqr",
                      "householder_product", "qr", "schur", "svd", "triangular_solve",
                      "tridiagonal"})  # fmt: skip


@functools.lru_cache(maxsize=512)
def factorises(program: Any) -> bool:
    return any(map(calls_lapack, program.eqns))


def calls_lapack(equation: Any) -> bool:
    if equation.primitive.name == "custom_linear_solve":
        return factorises(equation.params["jaxprs"].solve)
    inner = jaxprs_in_params(equation.params)
    return equation.primitive.name in ROUTINES or any(map(factorises, inner))


def one_by_one(equation: Any, width: int, operands: list[Any]) -> list[Any]:
    """Every operand has the batch axes of the first, which is a matrix."""
    batch, in_lanes = equation.invars[0].aval.shape[:-2], any(map(varies, operands))
    if in_lanes:
        pairs = zip(operands, equation.invars, strict=True)
        operands = [jax.numpy.moveaxis(spread(o, v.aval.shape, width), -1, 0) for o, v in pairs]
        batch = (width, *batch)
    listed = [array.reshape(math.prod(batch), *array.shape[len(batch) :]) for array in operands]
    results = lax.map(lambda one: equation.primitive.bind(*one, **equation.params), listed)
    results = [array.reshape(*batch, *array.shape[1:]) for array in jax.tree.leaves(results)]
    return [Lanes(jax.numpy.moveaxis(array, 0, -1)) for array in results] if in_lanes else results
