"""How the fake columns are drawn: permutations and rotations."""
