# @package _global_
# The 1BOX simulator's set-up, beside its published results for 1BOX with perfect CSI.
defaults:
  - /experiment/1box_128x8@_global_
  - _self_

detectors: [zf, 1box, diem, deep_amp, ep]
max_frames: 400
min_frames: 100
paper:
  column: ber
  snr_db: [-5, 0, 5, 10, 15]
  values:
    1box: [0.155, 0.0683, 0.0184, 3.42e-3, 6.41e-4]
