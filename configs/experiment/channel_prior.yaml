# @package _global_
# For train.py alone: the prior of csi=joint.
defaults:
  - override /model: channel_prior
  - override /channel: varied

name: channel_prior
system: {antennas: 128, users: 4}
snr_range: [-12, 30]
trainer: {max_steps: 4000, batch_size: 3, learning_rate: 0.005, validate_every: 1000}
