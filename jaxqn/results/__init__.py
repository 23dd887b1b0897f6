"""What users get back, and the states that they save.

It may import `derivatives` and the layers below that.
"""
