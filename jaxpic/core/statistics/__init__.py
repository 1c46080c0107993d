"""What would a term gain? Its drop in deviance, for real and for fake terms alike."""
