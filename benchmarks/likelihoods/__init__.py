"""Maximum-likelihood fits to real data, with raw features and naive starts."""
