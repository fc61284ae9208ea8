# Training also takes lists of these three, as users: [2, 4, 8], and all their combinations.
antennas: 128
users: 10
subcarriers: 256
qam: 16
modulation: null # in place of qam: bpsk, 8psk or 16psk
adc_bits: 1
data_tones: null # all; or how many around DC; or one 0 or 1 per tone, DC first
dc_tone: null # false leaves DC unused, as deployed OFDM does
user_powers_db: null # equal; or one value per user; or the spread from first to last user
frequency_offset: null # each user's carrier is off by up to this share of a tone
thresholds: null # known, Gaussian thresholds of the comparators: their deviation over the signal's
fixed_thresholds: null # true: one for each comparator, and not one for each sample
