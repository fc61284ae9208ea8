# 3GPP TR 38.901 urban micro. Needs Sionna.
_target_: omod_torch.sionna.ThreeGpp
model: umi
taps: 24
gain: 16.0
carrier_frequency: 3.5e+9
subcarrier_spacing: 30.0e+3
speed: null # km/h
