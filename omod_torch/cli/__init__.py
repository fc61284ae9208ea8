"""The commands. Only this package knows about Hydra."""
