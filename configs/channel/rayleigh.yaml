_target_: omod_torch.Rayleigh
taps: 16
profile_db: null # equal taps; or one relative power per tap
gain: 1.0 # total power. The paper's channel has 16, which is 12 dB more at the same SNR.
