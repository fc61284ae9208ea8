# @package _global_
# The paper's runtime table for 64-QAM.
defaults:
  - runtime_16qam
  - /experiment/64qam_128x6@_global_
  - _self_

paper:
  snr_db: [0, 5, 10, 15, 20]
  values:
    gmap_aem: [120, 170, 260, 320, 440]
    box_aiem: [590, 920, 950, 1600, 2060]
    diem: [82, 82, 82, 82, 82]
