"""Searches for the best subset: `best_subset`, `genetic_search`, `grouping_search`."""
