# @package _global_
name: 64qam_128x6
system:
  antennas: 128
  users: 6
  subcarriers: 256
  qam: 64
snr_range: [-2, 22]
snr_db: [0, 5, 10, 15, 20]
# At high SNR a narrow frame has too few errors to learn from: at W = 64 the BER at 15 dB is
# about a fifth higher.
trainer:
  subcarriers: 256
  validate_every: 600
