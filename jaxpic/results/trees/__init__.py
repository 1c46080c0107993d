"""A fitted tree: its nodes, its summary and its plot."""
