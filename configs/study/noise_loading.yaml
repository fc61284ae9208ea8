# @package _global_
# The paper's BER figure and iteration table of GMAP-EM for four values of σ₀.
detectors: [loading_0, loading_3, loading_5, loading_10]
detector:
  loading_0: {name: gmap_em, noise_loading: 0}
  loading_3: {name: gmap_em, noise_loading: 3}
  loading_5: {name: gmap_em, noise_loading: 5}
  loading_10: {name: gmap_em, noise_loading: 10}
max_frames: 40
target_errors: null
paper:
  column: iterations
  snr_db: [-10, -5, 0, 5, 10, 15]
  values:
    loading_0: [22.7, 55.9, 140, 292.1, 476.1, 594.6]
    loading_3: [20.9, 46.7, 97.5, 165.4, 240, 296]
    loading_5: [19.9, 41.8, 79.6, 123, 167.5, 199]
    loading_10: [17.7, 32.6, 52.5, 70.7, 87.5, 97.5]
