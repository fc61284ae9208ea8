# The paper's channel.
_target_: omod_torch.Multipath
taps: 16
paths: 4
spacing: 0.5 # wavelengths
speed: null # km/h
carrier_frequency: null # Hz, for a speed; null is 3.5 GHz
subcarrier_spacing: null # Hz, for a speed; null is 30 kHz
