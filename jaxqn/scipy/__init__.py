"""Stand-ins for `jax.scipy.optimize.minimize` and for a method of `scipy.optimize.minimize`."""

from jaxqn.scipy.custom_method import method
from jaxqn.scipy.jax_style import OptimizeResults, minimize

__all__ = ["OptimizeResults", "method", "minimize"]
