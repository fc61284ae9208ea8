# @package _global_
# The paper's runtime table for 16-QAM. Its figures are in ms here, from MATLAB on an i7-7700.
detectors: [gmap_aem, box_aiem, diem]
max_frames: 48
target_errors: null
paper:
  column: ms_per_frame
  snr_db: [-10, -5, 0, 5, 10, 15]
  values:
    gmap_aem: [76, 130, 170, 230, 280, 330]
    box_aiem: [130, 200, 370, 600, 870, 1220]
    diem: [94, 94, 94, 94, 94, 94]
