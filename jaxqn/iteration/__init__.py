"""The loop: it descends, has its answer checked, counts and stops.

It may import `check`, `curvature` and the layers below that.
"""
