# @package _global_
name: 64qam_128x6
system:
  antennas: 128
  users: 6
  subcarriers: 256
  qam: 64
snr_range: [-2, 22]
snr_db: [0, 5, 10, 15, 20]
