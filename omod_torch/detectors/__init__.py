"""The E-step, M-steps and priors, and the detectors assembled from them."""
