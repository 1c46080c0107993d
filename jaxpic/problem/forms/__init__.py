"""The columns of X held in memory, for least squares and for the other families."""
