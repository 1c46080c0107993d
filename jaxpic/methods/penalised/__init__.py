"""Penalised regression: `lasso`, `elastic_net`, `group_lasso`, `ridge`, `dantzig`."""
