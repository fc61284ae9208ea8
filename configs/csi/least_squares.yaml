method: least_squares
pilots: 16 # OFDM symbols of random QPSK
taps: null # the length that the receiver assumes; null is the channel's own
pilot_symbols: null # their places in the slot, from 0; null spreads them evenly
pilot_comb: null # each user sounds one tone in this many
