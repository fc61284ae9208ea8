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
checkpoint: null # a model file, in place of the shipped model of its kind; or a list of its seeds

# A point ends at max_frames, or once every detector has target_errors. A frame counts for at most
# 1 / min_frames of those, so that no burst ends it.
max_frames: 200
target_errors: 1000 # bit errors, or block errors with a code; null runs to max_frames
min_frames: 50
stop_each: false # let each detector stop at its own target, on a prefix of the same frames
batch_size: null # frames per draw; null fits 64 MiB, or an eighth of a GPU. It changes the frames.
device: auto # a GPU if there is one; or cpu, cuda or cuda:1

# What follows changes no count. redraw.py takes compare, snr_at and plots as well.
compare: null # whom the others are tested against, or a list; null is the first of detectors
snr_at: # the error rates whose SNR is wanted; all null is BER 1e-2, 1e-3 and 1e-4
  ber: null
  ser: null
  bler: null
cost: false # also count each detector's operations

plots:
  formats: [png] # any of png, pdf and svg
  x: snr_db # or ebn0_db, another column of results.csv, or in a sweep a swept key
  y: null # the columns to draw, as [ber,ser]; null is the usual ones
  detectors: null # the curves to draw; null is all
  labels: null # other names for them, as {diem:DIEM}
  title: null # null is the link, and '' is none
  width: null # in inches, as 3.5 for a journal's column
  height: null
  style: null # a matplotlib style's name or file

paper: null # published figures to show beside ours; see study/
convergence: null # runs the convergence study instead; see study/convergence.yaml

output_dir: outputs/evaluate/${name}/${now:%Y-%m-%d_%H-%M-%S_%f}
