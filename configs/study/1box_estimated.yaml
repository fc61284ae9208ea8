# @package _global_
# The same with estimated CSI, beside 1BOX's results with its best estimator.
defaults:
  - 1box
  - _self_
  - override /csi: estimated

paper:
  values:
    1box: [0.196, 0.0864, 0.0269, 7.49e-3, 2.20e-3]
