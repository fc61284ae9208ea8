# @package _global_
# BER against the ADC's resolution. Gather it afterwards.
detectors: [bussgang, diem, deep_amp, ep, unquantized]
snr_db: [-10]
max_frames: 100
target_errors: null
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      system.adc_bits: 1,2,3,4
