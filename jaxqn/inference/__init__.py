"""What a fit says beyond its minimum: profile likelihoods, and draws from a posterior.

Both are many related solves, so they drive the algorithms themselves.
"""
