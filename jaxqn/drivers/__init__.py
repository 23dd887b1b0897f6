"""Three ways to run the one `loop`: `compiled`, `batched`, or from `python`. They know only the `Algorithm` protocol.

It may import `algorithms` and the layers below that.
"""
