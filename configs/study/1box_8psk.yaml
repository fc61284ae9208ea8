# @package _global_
# The 1BOX simulator's set-up with 8-PSK, beside its published results for 1BOX.
defaults:
  - 1box
  - _self_

system:
  modulation: 8psk
detectors: [zf, 1box, ep]
paper:
  values:
    1box: [0.111, 0.0359, 5.27e-3, 4.4e-4, 4.3e-4]
