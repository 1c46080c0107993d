"""The gains of real and permuted splits in a tree."""
