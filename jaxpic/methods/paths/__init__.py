"""Forward selection and its kin, each stopped by a rule: `forward`, `omp`, `lars`, `fsr`."""
