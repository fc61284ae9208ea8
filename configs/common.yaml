# What training and evaluation share. An experiment sets the first three, and the system's size.
name: 16qam_128x10 # picks the shipped models
snr_range: [-12, 17] # training draws the SNR from here
snr_db: [-10, -5, 0, 5, 10, 15] # evaluation measures here
symbols_per_channel: 1 # data symbols that share one channel and its estimate

seed: 0
overwrite: false # replace another run's results in output_dir
progress: true

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
