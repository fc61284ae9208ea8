"""One file per algorithm, each made of the kit in `omod_torch.unfolding`."""
