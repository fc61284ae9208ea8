format_version: 1
name: 16qam_128x10
snr_range: [-12, 17]
symbols_per_channel: 1
seed: 0
overwrite: false
progress: false
system: {antennas: 128, users: 10, subcarriers: 256, qam: 16, adc_bits: 1, data_tones: null,
  user_powers_db: null}
channel: {_target_: omod_torch.Multipath, taps: 16, paths: 4, spacing: 0.5}
csi: {method: perfect}
code: {}
model: {_target_: omod_torch.detectors.diem.DIEM, layers: 5, hold_snr_db: 17}
trainer: {max_steps: 1200, batch_size: 4, subcarriers: 128, loss: log_mse, llr_weight: 1.0,
  optimizer: adam, learning_rate: 0.015, schedule: cosine, gradient_clip: 1.0, validate_every: 400,
  validation_frames: 64, accelerator: cpu, devices: 1, num_nodes: 1, workers: 0}
