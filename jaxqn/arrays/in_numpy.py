"""The plain operations of a jaxpr, in NumPy. XLA takes as long to compile a few of them as NumPy to run thousands."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_UFUNCS = {
    "abs": np.abs, "add": np.add, "and": np.bitwise_and, "eq": np.equal, "ge": np.greater_equal, "gt": np.greater,
    "is_finite": np.isfinite, "le": np.less_equal, "log": np.log, "lt": np.less, "max": np.maximum, "min": np.minimum,
    "mul": np.multiply, "ne": np.not_equal, "neg": np.negative, "not": np.invert, "or": np.bitwise_or, "rem": np.fmod,
    "shift_right_arithmetic": np.right_shift, "sign": np.sign, "sqrt": np.sqrt, "sub": np.subtract,
    "xor": np.bitwise_xor,
}  # fmt: skip
_REDUCED = {"sum": np.add, "max": np.maximum, "min": np.minimum, "and": np.logical_and, "or": np.logical_or}


def _broadcast(eqn: Any, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any) -> Callable[..., Any]:
    lengths = dict(zip(broadcast_dimensions, eqn.invars[0].aval.shape, strict=True))
    thin = tuple(lengths.get(axis, 1) for axis in range(len(shape)))
    return lambda a: a.reshape(thin) if thin == shape else np.full(shape, a.reshape(thin))


def _window(eqn: Any, slice_sizes: Sequence[int]) -> Callable[..., Any]:
    def window(a: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        ends = (min(max(int(i), 0) + size, n) for i, size, n in zip(starts, slice_sizes, a.shape, strict=True))
        return a[tuple(slice(end - size, end) for end, size in zip(ends, slice_sizes, strict=True))]

    return window


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


# Each takes the operation and its parameters. It gives the function of the operands, or False if it has none for those.
_RULES: dict[str, Callable[..., Any]] = {
    **{name: lambda e, f=f, **_: f for name, f in _UFUNCS.items()},
    **{f"reduce_{name}": lambda e, axes, f=f, **_: lambda a: f.reduce(a, axes) for name, f in _REDUCED.items()},
    "argmax": lambda e, axes, **_: lambda a: a.argmax(*axes),
    "argmin": lambda e, axes, **_: lambda a: a.argmin(*axes),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda e, dimension: lambda *parts: np.concatenate(parts, dimension),
    "convert_element_type": lambda e, **_: np.asarray,
    "div": lambda e: _quotient,
    "dynamic_slice": _window,
    "integer_pow": lambda e, y: lambda a: a**y,
    "iota": lambda e, shape, dimension, **_: lambda: np.indices(shape)[dimension],
    "reshape": lambda e, new_sizes, dimensions, **_: dimensions is None and (lambda a: a.reshape(new_sizes)),
    "rsqrt": lambda e, **_: lambda a: 1 / np.sqrt(a),
    "select_n": lambda e: e.invars[0].aval.dtype == bool and (lambda flag, no, yes: np.where(flag, yes, no)),
    "shift_right_logical": lambda e: e.invars[0].aval.dtype.kind == "u" and np.right_shift,
    "slice": lambda e, start_indices, limit_indices, strides: (
        not strides and (lambda a: a[tuple(map(slice, start_indices, limit_indices))])
    ),
    "split": lambda e, sizes, axis: functools.partial(np.split, indices_or_sections=np.cumsum(sizes)[:-1], axis=axis),
    "squeeze": lambda e, dimensions: lambda a: a.squeeze(dimensions),
    "stack": lambda e, axis: lambda *parts: np.stack(parts, axis),
    "transpose": lambda e, permutation: lambda a: a.transpose(permutation),
}


def in_numpy(eqn: Any) -> Callable[..., Sequence[Any]] | None:
    """The operation as a function from its operands to its results, if there is one."""
    if eqn.primitive.name in ("optimization_barrier", "stop_gradient"):
        return lambda *operands: operands
    if eqn.primitive.name not in _RULES:
        return None
    is_plain = all(getattr(var.aval.dtype, "kind", "") in ("b", "i", "u", "f") for var in (*eqn.invars, *eqn.outvars))
    if not (function := is_plain and _RULES[eqn.primitive.name](eqn, **eqn.params)):
        return None
    if eqn.primitive.multiple_results:
        return lambda *operands: function(*map(np.asarray, operands))
    dtype = eqn.outvars[0].aval.dtype
    return lambda *operands: (np.asarray(function(*map(np.asarray, operands)), dtype),)
