# Your own channels: taps [B, M, N, L], h [B, M, N, W], or single users [U, M, L].
# See omod.load_channels.
_target_: omod_torch.load_channels
path: ???
variable: null
domain: null # taps or h; by default as the variable's name says
axes: null # such as MNLB, or UML for single users; a 1 marks an axis of length 1
rows: null # [first, stop]; null trains on the first 80%, and evaluates a model on the rest
power_control: null # true scales each single user to the same power
gain: null # scales a set of single users to this mean power; the paper's channel has 16
