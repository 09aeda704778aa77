"""Sampling the parameters and every displacement. Only `target` and `sampler` import JAX."""
