# @package _global_
# Every kind of detector against each fault, in growing strength. Gather it afterwards.
detectors: [bussgang, box_aiem, diem, deep_amp, ep]
snr_db: [5]
max_frames: 64
target_errors: null
system:
  dc_tone: false # an offset cannot be told from it
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      ++impairments: >-
        {},
        {gain_spread_db:10},{gain_spread_db:20},{gain_spread_db:30},
        {offset:0.1},{offset:0.3},{offset:0.5},
        {stuck:1},{stuck:4},{stuck:16},
        {inverted:1},{inverted:4},{inverted:16},
        {flip_rate:0.001},{flip_rate:0.01},{flip_rate:0.03},
        {noise_error_db:-10},{noise_error_db:10}
