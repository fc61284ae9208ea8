# @package _global_
# Counts frames with a BER above 0.05. Add +experiment=NAME, snr_db and max_frames.
detectors: [diem, deep_amp]
target_errors: null
