"""The augmented Lagrangian: an objective for the quasi-Newton descent, and the `outer` iteration around that."""
