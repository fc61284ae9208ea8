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
# Recorded frames, in place of the simulated link: a file that omod-detect reads, or a list with
# its options too, as [frames.mat,--centred]. `system` then gives only the constellation and tones.
data: null
teacher: null # a detector whose decisions stand in for the symbols; null is ep if they are unknown

output_dir: outputs/train/${name}/${now:%Y-%m-%d_%H-%M-%S_%f}
