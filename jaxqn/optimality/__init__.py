"""Decides whether a point is a minimum: the noise floor, the second-order check and the test of termination.

It may import `problem` and the layers below that.
"""
