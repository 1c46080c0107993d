"""The order in which terms enter."""
