"""Ways to run the loop: compiled, watched, or from Python.

It may import `results` and the layers below that.
"""
