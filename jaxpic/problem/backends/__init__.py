"""The back ends of the search: what fits a model, surveys X and draws fakes. See `base.py`."""
