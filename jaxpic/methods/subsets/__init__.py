"""Methods that search among subsets, or screen columns."""
