# @package _global_
name: 64qam_256x12
system:
  antennas: 256
  users: 12
  subcarriers: 512
  qam: 64
snr_range: [-2, 22]
snr_db: [0, 5, 10, 15, 20]
