# @package _global_
# The set-up of the 1BOX simulator (Mirfarshbafan, Shabany, Nezamalhosseini and Studer).
defaults:
  - override /channel: rayleigh

name: 1box_128x8
system:
  antennas: 128
  users: 8
  subcarriers: 128
  qam: 16
  data_tones: 100
channel:
  taps: 15
snr_range: [-7, 17]
snr_db: [-5, 0, 5, 10, 15]
