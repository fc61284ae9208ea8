# @package _global_
name: 16qam_128x10
system:
  antennas: 128
  users: 10
  subcarriers: 256
  qam: 16
snr_range: [-12, 17]
snr_db: [-10, -5, 0, 5, 10, 15]
