format_version: 1
model: {class: DeepAMP, layers: 8, hold_snr_db: null, revision: 3, weights: null}
init_from: null
system:
  class: System
  antennas: 64
  users: 4
  subcarriers: 64
  qam: 4
  modulation: null
  channel:
    class: Mixed
    channels:
    - {class: Multipath, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 16, paths: 4, spacing: 0.5}
    - {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 16, profile_db: null, gain: 1.0}
    - {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 4, profile_db: null, gain: 1.0}
    - {class: Multipath, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 1, paths: 6, spacing: 0.5}
    - {class: Clustered, taps: 16, paths: 4, decay_db: 8.0, sector: 30.0, scatter: 5.0,
      gain: 1.0}
    weights: [4.0, 2.0, 1.0, 1.0, 1.0]
    gain: 16.0
    user_spread_db: [0, 12]
    unequal: 0.15
  data_tones: null
  adc_bits: 1
  user_powers_db: null
  impairments: null
  frequency_offset: null
  thresholds: null
  fixed_thresholds: null
csi: {class: Csi, method: perfect, pilots: 0, taps: null, iterations: 6, learn_profile: true,
  pilot_symbols: null, pilot_comb: null, prior: true, error_var: null, error_known: null}
code: null
symbols_per_channel: 1
draws: null
systems:
- class: System
  antennas: 64
  users: 4
  subcarriers: 64
  qam: 4
  modulation: null
  channel:
    class: Mixed
    channels:
    - {class: Multipath, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 16, paths: 4, spacing: 0.5}
    - {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 16, profile_db: null, gain: 1.0}
    - {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 4, profile_db: null, gain: 1.0}
    - {class: Multipath, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 1, paths: 6, spacing: 0.5}
    - {class: Clustered, taps: 16, paths: 4, decay_db: 8.0, sector: 30.0, scatter: 5.0,
      gain: 1.0}
    weights: [4.0, 2.0, 1.0, 1.0, 1.0]
    gain: 16.0
    user_spread_db: [0, 12]
    unequal: 0.15
  data_tones: null
  adc_bits: 1
  user_powers_db: null
  impairments: null
  frequency_offset: null
  thresholds: null
  fixed_thresholds: null
- class: System
  antennas: 64
  users: 8
  subcarriers: 32
  qam: 4
  modulation: null
  channel:
    class: Mixed
    channels:
    - {class: Multipath, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 16, paths: 4, spacing: 0.5}
    - {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 16, profile_db: null, gain: 1.0}
    - {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 4, profile_db: null, gain: 1.0}
    - {class: Multipath, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 1, paths: 6, spacing: 0.5}
    - {class: Clustered, taps: 16, paths: 4, decay_db: 8.0, sector: 30.0, scatter: 5.0,
      gain: 1.0}
    weights: [4.0, 2.0, 1.0, 1.0, 1.0]
    gain: 16.0
    user_spread_db: [0, 12]
    unequal: 0.15
  data_tones: null
  adc_bits: 1
  user_powers_db: null
  impairments: null
  frequency_offset: null
  thresholds: null
  fixed_thresholds: null
- class: System
  antennas: 32
  users: 2
  subcarriers: 32
  qam: 4
  modulation: null
  channel:
    class: Mixed
    channels:
    - {class: Multipath, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 16, paths: 4, spacing: 0.5}
    - {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 16, profile_db: null, gain: 1.0}
    - {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 4, profile_db: null, gain: 1.0}
    - {class: Multipath, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 1, paths: 6, spacing: 0.5}
    - {class: Clustered, taps: 16, paths: 4, decay_db: 8.0, sector: 30.0, scatter: 5.0,
      gain: 1.0}
    weights: [4.0, 2.0, 1.0, 1.0, 1.0]
    gain: 16.0
    user_spread_db: [0, 12]
    unequal: 0.15
  data_tones: null
  adc_bits: 1
  user_powers_db: null
  impairments: null
  frequency_offset: null
  thresholds: null
  fixed_thresholds: null
- class: System
  antennas: 64
  users: 14
  subcarriers: 64
  qam: 4
  modulation: null
  channel:
    class: Mixed
    channels:
    - {class: Multipath, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 16, paths: 4, spacing: 0.5}
    - {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 16, profile_db: null, gain: 1.0}
    - {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 4, profile_db: null, gain: 1.0}
    - {class: Multipath, speed: null, carrier_frequency: null, subcarrier_spacing: null,
      taps: 1, paths: 6, spacing: 0.5}
    - {class: Clustered, taps: 16, paths: 4, decay_db: 8.0, sector: 30.0, scatter: 5.0,
      gain: 1.0}
    weights: [4.0, 2.0, 1.0, 1.0, 1.0]
    gain: 16.0
    user_spread_db: [0, 12]
    unequal: 0.15
  data_tones: null
  adc_bits: 1
  user_powers_db: null
  impairments: null
  frequency_offset: null
  thresholds: null
  fixed_thresholds: null
- class: System
  antennas: 64
  users: 6
  subcarriers: 1
  qam: 4
  modulation: null
  channel: {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
    taps: 1, profile_db: null, gain: 16.0}
  data_tones: null
  adc_bits: 1
  user_powers_db: null
  impairments: null
  frequency_offset: null
  thresholds: null
  fixed_thresholds: null
- class: System
  antennas: 32
  users: 2
  subcarriers: 1
  qam: 4
  modulation: null
  channel: {class: Rayleigh, speed: null, carrier_frequency: null, subcarrier_spacing: null,
    taps: 1, profile_db: null, gain: 16.0}
  data_tones: null
  adc_bits: 1
  user_powers_db: null
  impairments: null
  frequency_offset: null
  thresholds: null
  fixed_thresholds: null
snr_range: [-18.0, 12.0]
seed: 0
trainer:
  max_steps: 900
  batch_size: 4
  subcarriers: 64
  loss: log_mse
  llr_weight: 1.0
  optimizer: adam
  learning_rate: 0.02
  schedule: cosine
  gradient_clip: 1.0
  freeze: []
  grow: null
  learn_thresholds: null
  validate_every: 300
  validation_frames: 64
  check_frames: 0
  callbacks: []
  logger: null
  pictures: false
  accelerator: cpu
  devices: 1
  num_nodes: 1
  workers: 0
progress: false
overwrite: false
