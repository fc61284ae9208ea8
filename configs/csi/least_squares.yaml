method: least_squares
pilots: 16 # OFDM symbols of random QPSK
taps: null # the length that the receiver assumes; null is the channel's own
