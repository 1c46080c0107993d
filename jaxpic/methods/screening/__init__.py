"""Methods that read X in passes and keep a few columns."""
