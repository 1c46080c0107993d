"""X as standardised blocks, the model's QR factorisation, and what is left of X beside it."""
