"""Limited-memory methods: a few vectors in place of a matrix.

It may import the parts in `curvature`, and the layers below that.
"""
