"""The Permuted Inclusion Criterion: its `options`, its `rule`, and the pure `function`."""
