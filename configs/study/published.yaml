# @package _global_
# Our detectors against the authors' network. Add +experiment=NAME and
# detector.published.checkpoint=FILE.mat.
detectors: [published, diem, deep_amp, ep, genie]
detector:
  published:
    checkpoint: ???
max_frames: 600
min_frames: 48
target_errors: 1000
