"""Lets `jax.export` serialize a function that takes or returns a result or a state.

Serialized functions name these classes, so the names must stay. What is static in them is pickled.
"""

import pickle

import jax

from jaxqn.arrays.vectors import Blocks
from jaxqn.curvature.constrained import Factored, Penalized
from jaxqn.curvature.dense.conjugate import Factor
from jaxqn.curvature.dense.form import DenseState
from jaxqn.curvature.limited.compact import Products
from jaxqn.curvature.limited.conjugate_gradient import ConjugateState, ShannoState
from jaxqn.curvature.limited.method import LimitedState
from jaxqn.curvature.limited.one_vector import OneVectorState
from jaxqn.curvature.limited.ring import Ring
from jaxqn.linalg.cholesky import Cholesky, LongRows
from jaxqn.linalg.triangles import TiledTriangle
from jaxqn.problem.objective import Point
from jaxqn.problem.preconditioner import Initial
from jaxqn.results.covariance import Covariance
from jaxqn.results.inverse_hessian import InverseHessian
from jaxqn.results.result import Result
from jaxqn.results.saved import Core, Monitor, Progress
from jaxqn.results.state import State, SteppedState
from jaxqn.results.trace import Records, Trace

_CLASSES = Blocks, Cholesky, Covariance, Initial, InverseHessian, Result, State, SteppedState, TiledTriangle, Trace
_RECORDS = (
    ConjugateState, Core, DenseState, Factor, Factored, LimitedState, LongRows, Monitor, OneVectorState,
    Penalized, Point, Products, Progress, Records, Ring, ShannoState,
)  # fmt: skip


def install(*more: type) -> None:
    """`more` are those of the layers above."""
    for kind in (*_CLASSES, *_RECORDS, *more):
        name = f"jaxqn.{kind.__name__}"
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                kind, serialized_name=name, serialize_auxdata=pickle.dumps, deserialize_auxdata=pickle.loads
            )
