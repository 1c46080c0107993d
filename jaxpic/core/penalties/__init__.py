"""The solvers of penalised regression."""
