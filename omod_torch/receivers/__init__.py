"""Channel estimation, and the receiver that estimates channel and data together."""
