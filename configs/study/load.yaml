# @package _global_
# BER against the number of users, with the models trained for 10. Gather it afterwards.
detectors: [zf, box_aiem, diem, deep_amp_16qam_128x10, ep]
snr_db: [15]
max_frames: 150
min_frames: 16
target_errors: 200
stop_each: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      system.users: 6,10,14,17,20,24,28,32
