# @package _global_
# The paper's BER, iterations and runtime of the PG and EM methods, at (128, 10, 256).
detectors: [gmap_em, gmap_aem, box_pg, box_em, box_aiem]
max_frames: 40
target_errors: null
