# A few paths per user, with the users in a narrow sector: some have nearly the same channel.
_target_: omod_torch.Clustered
taps: 16
paths: 4
decay_db: 8.0 # from each path to the next
sector: 30.0 # degrees
scatter: 5.0 # degrees
gain: 16.0
