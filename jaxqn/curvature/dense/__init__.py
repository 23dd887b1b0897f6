"""Full-memory methods: an n×n matrix and its update.

It may import the parts in `curvature`, and the layers below that.
"""
