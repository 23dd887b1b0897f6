"""Sequential quadratic programming. `loop` holds one step, and `check` gives its model the true curvature."""
