# The paper's channel.
_target_: omod_torch.Multipath
taps: 16
paths: 4
spacing: 0.5 # wavelengths
