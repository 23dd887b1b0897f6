"""Linear algebra: operators, their factors, iterative solves, quadratic programs and the KKT system.

It knows nothing of objectives or pytrees, and imports only `arrays`.
"""
