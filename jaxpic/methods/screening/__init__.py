"""Screens that cut many columns down to a few: `sis`, `isis`, `pc_simple`, `streamwise`."""
