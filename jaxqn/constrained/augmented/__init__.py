"""The augmented Lagrangian: an objective for the plain descent, and the `outer` iteration around that."""
