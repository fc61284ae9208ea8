"""The mathematics, each step once: those of EM, and those of expectation propagation."""
