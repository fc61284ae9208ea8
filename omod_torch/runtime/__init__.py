"""The frame around an algorithm: its problem, units, batching, loops, replay and results."""
