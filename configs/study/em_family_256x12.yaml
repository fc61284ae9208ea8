# @package _global_
# The same at (256, 12, 256), 16-QAM.
defaults:
  - em_family_128x10
  - _self_

name: 16qam_256x12
system:
  antennas: 256
  users: 12
max_frames: 16
