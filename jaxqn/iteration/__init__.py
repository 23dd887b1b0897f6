"""The one loop: it evaluates, counts, recovers and stops.

It may import `curvature` and the layers below that.
"""
