"""Runs a traced stage from Python, as compiled pieces around the calls of the user's functions.

The pieces do not depend on those functions, so they are compiled once for all problems of one size. And a function
that JAX cannot trace is called in the caller's thread, where it may raise, be interrupted or call JAX itself.
"""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var, jaxpr_as_fun, jaxprs_in_params

from jaxqn.arrays import jaxprs
from jaxqn.arrays.in_numpy import in_numpy
from jaxqn.arrays.vectors import PyTree
from jaxqn.problem.cache import MOST_PROGRAMS, Recent
from jaxqn.problem.fingerprint import configuration, fingerprint
from jaxqn.problem.objective import is_users_call

_Part = Callable[..., Sequence[Any]]  # of the answer to callbacks, and the arrays
_UNOPTIMIZED = {"xla_backend_optimization_level": 0}
_pieces = Recent(lambda piece: None, 12 * MOST_PROGRAMS)  # a solve has about a dozen


def _is_callback(eqn: Any) -> bool:
    return eqn.primitive.name == "pure_callback"


def _holds(is_call: Callable[[Any], bool], eqn: Any) -> bool:
    return is_call(eqn) or any(_holds(is_call, one) for inner in jaxprs_in_params(eqn.params) for one in inner.eqns)


class Interpreter:
    """While it is open, pieces compile in threads as the next are traced.

    `hasty` ones are not optimized. With `uses_numpy`, only what NumPy has no function for goes into a piece at all.
    """

    def __init__(self, *, hasty: bool = False, uses_numpy: bool = False, on_host: bool = False) -> None:
        self._hasty, self._uses_numpy, self._is_call = hasty, uses_numpy, _is_callback if on_host else is_users_call
        self._pool, self._calls = ThreadPoolExecutor(2), dict[Any, _Part]()

    def __enter__(self) -> "Interpreter":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()

    def stage(self, function: Callable[..., PyTree], *like: PyTree, whole: bool = False) -> tuple[Any, PyTree]:
        """Returns the function, and the types of its results. On the host it takes an `answer` to every callback."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
        run, treedef = self._piece(closed, shared=False) if whole else self._program(closed), jax.tree.structure(shapes)
        return (lambda *args, answer=None: jax.tree.unflatten(treedef, run(answer, *jax.tree.leaves(args)))), shapes

    def _piece(self, closed: Any, shared: bool) -> _Part:
        x64, options = jax.config.jax_enable_x64, _UNOPTIMIZED if self._hasty else None  # type: ignore[attr-defined]

        def compile_(lowered: Any) -> Any:
            with jax.enable_x64(x64):
                return lowered.compile(options)

        def submit() -> Future[Any]:
            return self._pool.submit(compile_, jax.jit(jaxpr_as_fun(closed)).lower(*closed.in_avals))

        place = configuration(), jax.config.jax_default_device  # type: ignore[attr-defined]
        future = _pieces.get((fingerprint(closed.jaxpr), place, self._hasty), submit) if shared else submit()
        return lambda _, *args: future.result()(*args)

    def _is_opened(self, eqn: Any) -> bool:
        """Whether Python runs this call or loop."""
        is_plain = eqn.primitive.name in ("jit", "while", "custom_jvp_call")
        return (self._uses_numpy and is_plain) or _holds(self._is_call, eqn)

    def _program(self, closed: Any) -> _Part:
        flat, parts = jaxprs.flatten(closed, lambda eqn: self._is_opened(eqn) and not self._is_call(eqn)), []
        eqns = jaxprs.needed(flat.eqns, flat.outputs)
        last_use = {var: place for place, eqn in enumerate(eqns) for var in jaxprs.variables(eqn.invars)}
        last_use |= dict.fromkeys(jaxprs.variables(flat.outputs), len(eqns))
        each = ((place, eqn, self._operation(eqn)) for place, eqn in enumerate(eqns))
        for is_piece, group in itertools.groupby(each, lambda one: one[2] is None):
            places, own, operations = zip(*group, strict=True)
            if not is_piece:
                parts += [(part, eqn.invars, eqn.outvars) for part, eqn in zip(operations, own, strict=True)]
                continue
            outputs = [var for eqn in own for var in eqn.outvars if last_use.get(var, -1) > places[-1]]
            piece, inputs = jaxprs.excerpt(closed, own, outputs)
            parts.append((self._piece(piece, shared=not piece.effects), inputs, outputs))
        return _in_order(closed.jaxpr.invars, flat.consts, parts, flat.outputs)

    def _operation(self, eqn: Any) -> _Part | None:
        """None if it goes into a piece."""
        params = eqn.params
        if not self._is_opened(eqn):
            function = in_numpy(eqn) if self._uses_numpy else None
            return function and (lambda _, *args: function(*args))
        if _is_callback(eqn):
            return lambda answer, *args: answer(*args)
        if self._is_call(eqn):
            if params["jaxpr"] not in self._calls:
                self._calls[params["jaxpr"]] = self._piece(params["jaxpr"], shared=False)
            return self._calls[params["jaxpr"]]
        if eqn.primitive.name == "while":
            return _while(eqn, self._program(params["cond_jaxpr"]), self._program(params["body_jaxpr"]))
        if eqn.primitive.name == "scan":
            return _scan(eqn, self._program(params["jaxpr"]))
        if eqn.primitive.name == "cond":
            branches = [self._program(branch) for branch in params["branches"]]
            return lambda answer, index, *args: branches[int(index)](answer, *args)
        return self._program(params.get("call_jaxpr") or params["jaxpr"])


def _while(eqn: Any, goes_on: _Part, body: _Part) -> _Part:
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]

    def loop(answer: Any, *args: Any) -> Sequence[Any]:
        carry: Sequence[Any] = args[second:]
        while goes_on(answer, *args[:first], *carry)[0]:
            carry = body(answer, *args[first:second], *carry)
        return carry

    return loop


def _scan(eqn: Any, body: _Part) -> _Part:
    inner, trips = eqn.params["jaxpr"].jaxpr, range(eqn.params["length"])

    def unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(whole.aval.shape == one.aval.shape for whole, one in zip(outside, inside, strict=True))

    given, carried = unstacked(eqn.invars, inner.invars), unstacked(eqn.outvars, inner.outvars)

    def loop(answer: Any, *args: Any) -> Sequence[Any]:
        carry, items = args[given - carried : given], list(map(np.asarray, args[given:]))
        stacks = [np.empty(var.aval.shape, var.aval.dtype) for var in eqn.outvars[carried:]]
        for trip in reversed(trips) if eqn.params["reverse"] else trips:
            results = body(answer, *args[: given - carried], *carry, *(item[trip] for item in items))
            carry = tuple(results[:carried])
            for stack, row in zip(stacks, results[carried:], strict=True):
                stack[trip] = row
        return *carry, *stacks

    return loop


def _in_order(inputs: Sequence[Var], consts: dict[Var, Any], parts: list[Any], outputs: Sequence[Any]) -> _Part:
    """Each value has a numbered slot, since this runs between any two evaluations."""
    slots, first = {var: slot for slot, var in enumerate(inputs)}, list[Any]()

    def slot_of(atom: Any) -> int:
        if isinstance(atom, Var) and atom in slots:
            return slots[atom]
        first.append(consts.get(atom) if isinstance(atom, Var) else jaxprs.as_array(atom))
        if isinstance(atom, Var):
            slots[atom] = len(inputs) + len(first) - 1
        return len(inputs) + len(first) - 1

    numbered = [(part, list(map(slot_of, reads)), list(map(slot_of, writes))) for part, reads, writes in parts]
    results = list(map(slot_of, outputs))

    def run(answer: Any, *args: Any) -> list[Any]:
        values = [*args, *first]
        for part, reads, writes in numbered:
            for slot, value in zip(writes, part(answer, *[values[slot] for slot in reads]), strict=True):
                values[slot] = value
        return [values[slot] for slot in results]

    return run
