# Learns the channel, for csi=joint. snr_range is then that of a noisy tap.
_target_: omod_torch.ChannelPrior
width: 16
