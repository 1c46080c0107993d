"""Data files, as the command line reads them."""
