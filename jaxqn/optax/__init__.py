"""Quasi-Newton methods as optax gradient transformations.

It may import every layer, and no layer imports it.
"""

from jaxqn.optax.transformation import lbfgs, quasi_newton

__all__ = ["lbfgs", "quasi_newton"]
