"""Derivatives and covariance of a solution. The iterations play no part.

It may import `optimality`, `curvature` and the layers below those.
"""
