# Each frame comes from one of these, all at the gain of the paper's channel.
_target_: omod_torch.Mixed
channels:
  - {_target_: omod_torch.Multipath}
  - {_target_: omod_torch.Rayleigh}
  - {_target_: omod_torch.Multipath, taps: 1, paths: 6} # flat
  - {_target_: omod_torch.Multipath, taps: 1, paths: 1} # line of sight
  - {_target_: omod_torch.Clustered, sector: 40.0}
  - {_target_: omod_torch.Clustered, sector: 12.0, paths: 6, decay_db: 5.0, scatter: 2.0}
weights: [8, 1, 1, 1, 3, 3]
gain: 16.0
user_spread_db: [0, 12] # between the strongest and the weakest user,
unequal: 0.15 # in this share of the frames
