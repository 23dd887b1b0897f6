"""Vectors, and all that knows about XLA and devices.

It imports nothing else of jaxqn.
"""
