"""The public functions that run inside users' JAX code."""
