# @package _global_
name: 16qam_256x20
system:
  antennas: 256
  users: 20
  subcarriers: 512
  qam: 16
snr_range: [-12, 17]
snr_db: [-10, -5, 0, 5, 10, 15]
