"""What stands around a detector: channel estimation, the scenario, and its error counts."""
