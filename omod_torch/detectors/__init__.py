"""The detectors, each family in a file, on the base classes of `omod_torch.unfolding`."""
