# Your own channels: taps [B, M, N, L] or h [B, M, N, W]. See omod.load_channels.
_target_: omod_torch.load_channels
path: ???
variable: null
domain: null
axes: null
rows: null # [first, stop]: give training and evaluation different rows
