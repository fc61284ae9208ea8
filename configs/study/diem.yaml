# @package _global_
# The paper's BER of DIEM against ZF, GMAP-AEM and BOX-AIEM. Add +experiment=NAME.
detectors: [zf, gmap_aem, box_aiem, diem]
max_frames: 500
min_frames: 16
target_errors: 300
stop_each: true
