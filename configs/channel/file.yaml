# Your own channels: taps [B, M, N, L], h [B, M, N, W], or single users [U, M, L].
# See omod.load_channels.
_target_: omod_torch.load_channels
path: ???
variable: null
domain: null
axes: null
rows: null # [first, stop]: give training and evaluation different rows
power_control: null # true scales each single user to the same power
gain: null # scales a set of single users to this mean power; the paper's channel has 16
