"""A run's folder, and what its results depend on."""
