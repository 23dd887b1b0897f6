"""Line searches: state machines that see only scalars.

It may import `problem` and the layers below that.
"""
