"""What users bring, turned into one checked problem. Nothing here is public."""
