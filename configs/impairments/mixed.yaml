# For training: now and then some of every fault.
defaults:
  - none
  - _self_

gain_spread_db: [0, 30]
offset: [0, 0.35]
stuck: [0, 3]
inverted: [0, 2]
flip_rate: [0, 0.015]
noise_error_db: [-13, 13]
probability: 0.15
