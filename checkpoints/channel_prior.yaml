format_version: 1
name: channel_prior
snr_range: [-12, 30]
symbols_per_channel: 1
seed: 0
system: {antennas: 128, users: 4, subcarriers: 256, qam: 16, modulation: null, adc_bits: 1,
  data_tones: null, dc_tone: null, user_powers_db: null, frequency_offset: null}
channel:
  _target_: omod_torch.Mixed
  channels:
  - {_target_: omod_torch.sionna.ThreeGpp, model: umi}
  - {_target_: omod_torch.sionna.ThreeGpp, model: cdl_a}
  - {_target_: omod_torch.sionna.ThreeGpp, model: cdl_c}
  - {_target_: omod_torch.sionna.ThreeGpp, model: cdl_d}
  - {_target_: omod_torch.Multipath}
  - {_target_: omod_torch.Multipath, taps: 4, paths: 12}
  - {_target_: omod_torch.Clustered, paths: 12, decay_db: 3.0, sector: 120.0, scatter: 20.0}
  weights: [6, 1, 3, 1, 4, 1, 2]
impairments: {gain_spread_db: null, offset: null, stuck: null, inverted: null, flip_rate: null,
  noise_error_db: null, probability: null}
csi: {method: perfect}
code: {}
model: {_target_: omod_torch.ChannelPrior, width: 16}
trainer:
  max_steps: 4000
  batch_size: 3
  subcarriers: 64
  loss: log_mse
  llr_weight: 1.0
  optimizer: adam
  learning_rate: 0.005
  schedule: cosine
  gradient_clip: 1.0
  freeze: []
  grow: null
  validate_every: 1000
  validation_frames: 64
  check_frames: null
  callbacks: []
  logger: null
  pictures: true
  accelerator: cpu
  devices: 1
  num_nodes: 1
  workers: 0
init_from: null
overwrite: false
progress: false
