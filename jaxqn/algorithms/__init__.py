"""The algorithms, each behind the protocol of `base.Algorithm`.

It may import `results` and the layers below that.
"""
