"""What all methods share: the prepared problem, its forms and paths, and how a job is run."""
