"""How good a fit is, and what a real or a fake term would gain: one `Model` per kind of family."""
