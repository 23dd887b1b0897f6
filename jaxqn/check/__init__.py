"""The check of an answer: it measures the true curvature at x, and looks for a visibly lower point.

It may import `curvature` and the layers below that.
"""
