# Channel and data together; see omod.receiver. Set symbols_per_channel to the slot's data symbols.
defaults:
  - least_squares
  - _self_

method: joint
pilots: 2
prior: channel_prior # or a model file; false leaves the delay profile alone
