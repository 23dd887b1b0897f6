"""The methods and their parts: how curvature is stored, learned and applied.

It may import `line_search` and the layers below that.
"""
