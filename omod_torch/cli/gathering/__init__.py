"""The steps of `omod-gather`."""
