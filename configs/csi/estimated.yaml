# Expectation propagation in the tap domain.
defaults:
  - least_squares
  - _self_

method: estimated
iterations: 6
learn_profile: true # learn each user's power-delay profile; false assumes a flat one
