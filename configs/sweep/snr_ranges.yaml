# @package _global_
# One model per SNR range and depth.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      snr_range: "[-12,2],[0,17]"
      model.layers: 5,10,20
