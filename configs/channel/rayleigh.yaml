_target_: omod_torch.Rayleigh
taps: 16
profile_db: null # equal taps; or one relative power per tap
gain: 1.0 # total power. The paper's channel has 16, which is 12 dB more at the same SNR.
speed: null # km/h
carrier_frequency: null # Hz, for a speed; null is 3.5 GHz
subcarrier_spacing: null # Hz, for a speed; null is 30 kHz
