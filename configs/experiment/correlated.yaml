# @package _global_
# Users in a narrow sector, whose channels are correlated.
defaults:
  - override /channel: clustered

name: correlated
system: {antennas: 64, users: 4, subcarriers: 64, qam: 16}
channel: {sector: 20.0}
snr_range: [0, 15]
snr_db: [5, 15]
