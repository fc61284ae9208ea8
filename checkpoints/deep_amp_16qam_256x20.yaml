format_version: 1
name: 16qam_256x20
snr_range: [-12, 17]
symbols_per_channel: 1
seed: 0
draws: null
system: {antennas: 256, users: 20, subcarriers: 128, qam: 16, modulation: null, adc_bits: 1,
  data_tones: null, dc_tone: false, user_powers_db: null, frequency_offset: null,
  thresholds: null, fixed_thresholds: null}
channel:
  _target_: omod_torch.Mixed
  channels:
  - {_target_: omod_torch.Multipath}
  - {_target_: omod_torch.Rayleigh}
  - {_target_: omod_torch.Multipath, taps: 1, paths: 6}
  - {_target_: omod_torch.Multipath, taps: 1, paths: 1}
  - {_target_: omod_torch.Clustered, sector: 40.0}
  - {_target_: omod_torch.Clustered, sector: 12.0, paths: 6, decay_db: 5.0, scatter: 2.0}
  weights: [8, 1, 1, 1, 3, 3]
  gain: 16.0
  user_spread_db: [0, 12]
  unequal: 0.15
impairments:
  gain_spread_db: [0, 30]
  offset: [0, 0.35]
  stuck: [0, 3]
  inverted: [0, 2]
  flip_rate: [0, 0.015]
  noise_error_db: [-13, 13]
  probability: 0.15
  carrier_offset: null
  timing_offset: null
  user_delay: null
  clock_error_ppm: null
csi: {method: perfect}
code: {}
model: {_target_: omod_torch.detectors.deep_amp.DeepAMP, layers: 5, hold_snr_db: null,
  fixed: null, tied: null}
trainer:
  max_steps: 300
  batch_size: 4
  subcarriers: 64
  loss: log_mse
  llr_weight: 1.0
  optimizer: adam
  learning_rate: 0.004
  schedule: cosine
  gradient_clip: 1.0
  freeze: []
  grow: null
  learn_thresholds: null
  validate_every: 300
  validation_frames: 64
  check_frames: null
  callbacks: []
  logger: null
  pictures: true
  accelerator: cpu
  devices: 1
  num_nodes: 1
  workers: 0
init_from: deep_amp_16qam_128x10
data: null
teacher: null
weights: c868d44c3e14ef09
progress: false
overwrite: false
