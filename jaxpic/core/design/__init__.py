"""X as standardised blocks, the model's span, and what is left of X beside it."""
