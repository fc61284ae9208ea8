# @package _global_
# Block error rate with the 5G LDPC code. Needs Sionna.
defaults:
  - override /code: ldpc

detectors: [bussgang, diem, deep_amp, ep]
snr_db: [-8, -7, -6, -5, -4]
max_frames: 60
min_frames: 20
target_errors: 100
