# @package _global_
# The distance from the genie bound at BER 1e-4, 16-QAM, 128×10.
detectors: [genie, ep, deep_amp, diem]
snr_db: [5.5, 6, 6.5]
max_frames: 5000
target_errors: 1500
