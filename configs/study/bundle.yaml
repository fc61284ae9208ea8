# @package _global_
# What depth, and one model per SNR range, gain for DIEM.
detectors:
  - diem_16qam_128x10_5layers
  - diem_16qam_128x10_10layers
  - diem_16qam_128x10
  - diem_16qam_128x10_bundle
max_frames: 1000
target_errors: 20000
