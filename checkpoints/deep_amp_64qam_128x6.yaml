format_version: 1
name: 64qam_128x6
snr_range: [-2, 22]
symbols_per_channel: 1
seed: 0
overwrite: false
progress: false
system: {antennas: 128, users: 6, subcarriers: 256, qam: 64, adc_bits: 1, data_tones: null,
  user_powers_db: null}
channel: {_target_: omod_torch.Multipath, taps: 16, paths: 4, spacing: 0.5}
csi: {method: perfect}
code: {}
model: {_target_: omod_torch.detectors.deep_amp.DeepAMP, layers: 6, hold_snr_db: null}
trainer: {max_steps: 1200, batch_size: 4, subcarriers: 256, loss: log_mse, llr_weight: 1.0,
  optimizer: adam, learning_rate: 0.015, schedule: cosine, gradient_clip: 1.0, validate_every: 600,
  validation_frames: 64, accelerator: cpu, devices: 1, num_nodes: 1, workers: 0}
