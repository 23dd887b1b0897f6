"""Full-memory methods: an n×n matrix and its update."""
