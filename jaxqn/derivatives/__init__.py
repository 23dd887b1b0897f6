"""Derivatives of a solution, by the implicit function theorem.

It may import `iteration` and the layers below that.
"""
