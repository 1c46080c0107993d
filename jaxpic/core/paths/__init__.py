"""Which term is next? `forward`, `omp` and `lars` each say, and `stepper` takes the steps."""
