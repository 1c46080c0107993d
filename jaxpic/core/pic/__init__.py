"""The Permuted Inclusion Criterion: `rule` is its step, and `function` is `jaxpic.core.pic`."""
