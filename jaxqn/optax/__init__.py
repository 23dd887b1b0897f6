"""Quasi-Newton methods as optax gradient transformations."""

from jaxqn.optax.transformation import lbfgs, quasi_newton

__all__ = ["lbfgs", "quasi_newton"]
