"""What users get back, and the states that they save.

It may import `sensitivity` and the layers below that.
"""
