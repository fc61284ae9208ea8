# @package _global_
# A slot of 14 symbols with two pilots: the whole receiver, pilots alone, and the true channel.
# Gather the folder to draw them together.
defaults:
  - override /channel: umi

symbols_per_channel: 12
detectors: [ep]
snr_db: [-5, 0, 2.5, 5, 7.5]
max_frames: 16
min_frames: 4
target_errors: 500
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      csi: perfect,estimated,joint
      ++csi.pilots: 2
