"""Train the `deep_amp` of one constellation for any link: over loads, tones and channels.

python checkpoints/any_link.py QAM FOLDER
"""

import sys

import omod_torch as omod

SNR_RANGES = {4: (-18, 12), 16: (-12, 17), 64: (-4, 22)}
FLAT = omod.Rayleigh(1, gain=16.0)
SELECTIVE = omod.Mixed(
    [omod.Multipath(), omod.Rayleigh(), omod.Rayleigh(4), omod.Multipath(1, 6), omod.Clustered()],
    weights=[4, 2, 1, 1, 1],
    user_spread_db=(0, 12),
    unequal=0.15,
)

if __name__ == "__main__":
    qam = int(sys.argv[1])
    sizes = [(64, 4, 64), (64, 8, 32), (32, 2, 32), (64, 14, 64), (64, 6, 1), (32, 2, 1)]
    links = [omod.System(*x, qam, channel=SELECTIVE if x[2] > 1 else FLAT) for x in sizes]
    omod.train(
        omod.DeepAMP(qam, layers=8),
        links,
        snr_range=SNR_RANGES[qam],
        max_steps=900,
        learning_rate=0.02,
        validate_every=300,
        check_frames=0,
        pictures=False,
        progress=False,
        output_dir=sys.argv[2],
    )
