defaults:
  - common
  - system: default
  - channel: multipath
  - impairments: none
  - csi: perfect
  - code: none
  - model: diem
  - trainer: default
  - _self_
  - override hydra/job_logging: none

init_from: null # a shipped model's name or a model file, whose weights training starts from

output_dir: outputs/train/${name}/${now:%Y-%m-%d_%H-%M-%S_%f}
