"""Reads what the user states: the variables, the objective, bounds and a preconditioner.

It may import `arrays` and `checks`.
"""
