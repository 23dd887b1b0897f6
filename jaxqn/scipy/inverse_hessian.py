"""The two forms of `hess_inv`. Each also serves the uses of the other, and both pickle."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from jaxqn.results.inverse_hessian import check_dense_size
from jaxqn.scipy.host import HostInverse


class Matrix(np.ndarray):
    """An array, as from SciPy's BFGS."""

    def todense(self) -> np.ndarray:
        return np.array(self)

    def matvec(self, v: np.ndarray) -> np.ndarray:
        return np.asarray(self) @ v

    __call__ = matvec

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:  # type: ignore[override]
        return array[()] if return_scalar else np.asarray(array)


class Operator(LinearOperator):
    """An operator, as from SciPy's L-BFGS-B."""

    def __init__(self, inverse: HostInverse, size: int) -> None:
        super().__init__(float, (size, size))
        self._inverse = inverse

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._inverse.multiply(columns)

    def _adjoint(self) -> "Operator":
        return self

    def todense(self) -> np.ndarray:
        check_dense_size(self._inverse.method, self.shape[0])
        return self._matmat(np.eye(self.shape[0]))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)

    def __reduce__(self) -> Any:
        return Operator, (self._inverse, self.shape[0])
