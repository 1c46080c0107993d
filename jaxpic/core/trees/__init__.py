"""What real and permuted splits gain."""
