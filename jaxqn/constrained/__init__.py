"""Solves with equality and inequality constraints: SQP for small problems, an augmented Lagrangian for large ones.

It may import `derivatives` and the layers below that.
"""
