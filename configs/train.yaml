defaults:
  - common
  - system: default
  - channel: multipath
  - csi: perfect
  - code: none
  - model: diem
  - trainer: default
  - _self_
  - override hydra/job_logging: none

output_dir: outputs/train/${name}/${now:%Y-%m-%d_%H-%M-%S_%f}
