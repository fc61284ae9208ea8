defaults:
  - common
  - system: default
  - channel: multipath
  - impairments: none
  - csi: perfect
  - code: none
  - detector: default
  - _self_
  - override hydra/job_logging: none

# Detectors' names, shipped models' names, model files, or entries under `detector`.
detectors: [zf, gmap_aem, box_aiem, diem, deep_amp, ep]
checkpoint: null # a model file, in place of the shipped model of its kind

# A point ends at max_frames, or once every detector has target_errors and min_frames.
max_frames: 200
target_errors: 1000 # bit errors, or block errors with a code; null runs to max_frames
min_frames: 50
stop_each: false # let each detector stop at its own target, on a prefix of the same frames
batch_size: null # frames per draw; null fits about 64 MiB. Changing it changes the frames.
device: cpu

plots:
  formats: [png] # any of png, pdf and svg
  x: snr_db # or ebn0_db

paper: null # published figures to show beside ours; see study/
convergence: null # runs the convergence study instead; see study/convergence.yaml

output_dir: outputs/evaluate/${name}/${now:%Y-%m-%d_%H-%M-%S_%f}
