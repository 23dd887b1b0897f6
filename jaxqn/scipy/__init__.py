"""Stand-ins for `jax.scipy.optimize.minimize` and for a method of `scipy.optimize.minimize`.

It may import every layer, and no layer imports it.
"""

from jaxqn.scipy.custom_method import method
from jaxqn.scipy.jax_style import OptimizeResults, minimize

__all__ = ["OptimizeResults", "method", "minimize"]
