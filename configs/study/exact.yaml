# @package _global_
# Every detector that needs no weights, beside the exact posterior, on a small link of one tone.
defaults:
  - override /channel: rayleigh
  - _self_

detectors: [zf, bussgang, gmap_em, gmap_aem, box_pg, box_em, box_aiem, 1box, ep, exact_map]
system: {antennas: 32, users: 2, subcarriers: 1}
channel: {taps: 1}
snr_db: [0, 5, 10, 15, 20, 25, 30]
max_frames: 2000
batch_size: 2000 # on so small a link, the cost is mostly per call
target_errors: null
