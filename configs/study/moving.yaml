# @package _global_
# The whole receiver against speed, with frequency offsets of up to 2% of a tone.
defaults:
  - override /channel: umi

system:
  frequency_offset: 0.02
symbols_per_channel: 12
detectors: [ep]
snr_db: [5]
max_frames: 6
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      csi: perfect,joint
      channel.speed: 3,60,120,240
