# @package _global_
# Detector and decoder in turn, on a link that is too loaded for one round.
defaults:
  - override /code: ldpc

system:
  users: 32
detectors: [ep]
snr_db: [2, 3, 4, 5, 6]
max_frames: 12
min_frames: 6
target_errors: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      code.rounds: 1,2,4
