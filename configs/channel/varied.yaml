# Many shapes in angle and delay, for a channel prior. Needs Sionna.
_target_: omod_torch.Mixed
channels:
  - {_target_: omod_torch.sionna.ThreeGpp, model: umi}
  - {_target_: omod_torch.sionna.ThreeGpp, model: cdl_a}
  - {_target_: omod_torch.sionna.ThreeGpp, model: cdl_c}
  - {_target_: omod_torch.sionna.ThreeGpp, model: cdl_d}
  - {_target_: omod_torch.Multipath}
  - {_target_: omod_torch.Multipath, taps: 4, paths: 12}
  - {_target_: omod_torch.Clustered, paths: 12, decay_db: 3.0, sector: 120.0, scatter: 20.0}
weights: [6, 1, 3, 1, 4, 1, 2]
