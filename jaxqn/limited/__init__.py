"""Limited-memory methods: a few vectors in place of a matrix."""
