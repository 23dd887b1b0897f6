"""A rough count of the arithmetic in a traced program, in operations on single entries."""

import math
from collections.abc import Callable
from typing import Any

from jax.extend.core import jaxprs_in_params

_UNKNOWN_TRIPS = 10
_ROUND_TRIP = 1e6  # a call back to Python takes as long as this much arithmetic
_DENSE_SPEEDUP = 4  # of a multiplication in a matrix product
_FACTORIZATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}


def work(jaxpr: Any) -> float:
    return sum(map(_of_operation, jaxpr.eqns))


def intermediates(jaxpr: Any) -> float:
    """The entries of all that it computes, most of which a derivative holds at once."""
    return _summed(jaxpr, lambda eqn: sum(var.aval.size for var in eqn.outvars if hasattr(var.aval, "size")))


def in_matrix_products(jaxpr: Any) -> float:
    """The multiplications there."""
    return _summed(jaxpr, lambda eqn: (eqn.primitive.name == "dot_general") * _DENSE_SPEEDUP * _of_operation(eqn))


def _summed(jaxpr: Any, count: Callable[[Any], float]) -> float:
    def of(eqn: Any) -> float:
        inside = sum(_summed(inner, count) for inner in jaxprs_in_params(eqn.params))
        return inside * _trips(eqn) or count(eqn)

    return sum(map(of, jaxpr.eqns))


def _trips(eqn: Any) -> int:
    name = eqn.primitive.name
    return eqn.params["length"] if name == "scan" else _UNKNOWN_TRIPS if name == "while" else 1


def _of_operation(eqn: Any) -> float:
    name = eqn.primitive.name
    if name.endswith("callback"):
        return _ROUND_TRIP
    inside = sum(map(work, jaxprs_in_params(eqn.params))) * _trips(eqn)
    shapes: list[tuple[int, ...]] = [getattr(var.aval, "shape", ()) for var in (*eqn.invars, *eqn.outvars)]
    if not all(isinstance(length, int) for shape in shapes for length in shape):  # an export for any size
        return 0
    if name == "dot_general":
        summed = math.prod(shapes[0][axis] for axis in eqn.params["dimension_numbers"][0][0])
        return math.prod(shapes[-1]) * summed / _DENSE_SPEEDUP
    if name == "conv_general_dilated":
        features = shapes[1][eqn.params["dimension_numbers"].rhs_spec[0]]
        return math.prod(shapes[-1]) * math.prod(shapes[1]) / max(features, 1) / _DENSE_SPEEDUP
    entries = max(map(math.prod, shapes), default=0)
    return entries * shapes[0][-1] / _DENSE_SPEEDUP if name in _FACTORIZATIONS else max(entries, inside)
