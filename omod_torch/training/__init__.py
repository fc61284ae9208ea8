"""Training with Lightning, on frames made on the fly."""
