_target_: omod_torch.detectors.diem.DIEM
layers: 20
hold_snr_db: null # SNR at the antenna above which σ is held; null is 22 dB for 16-QAM, 27 for 64
