"""Sequential quadratic programming. `algorithm` holds one step, and `check` gives its model the true curvature."""
