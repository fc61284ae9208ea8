"""The test of whether a channel that was taken to be at rest moves."""

from torch import Tensor

from omod_torch.receivers.joint import BilinearModel

# Five standard errors, squared: once in two million users (`test_receiver_constants`).
_BY_CHANCE = 25.0
# What a turn adds to a symbol's noise, as a share: 0.1 dB (`test_receiver_constants`).
_WORTH_TRACKING = 0.02


def shows_motion(model: BilinearModel, times: Tensor) -> bool:
    """Whether the residual grows with `times [S]`, whose mean is 0.

    A frequency offset turns all of a user's taps alike, and wrong decisions hide most of that.
    So the residual is also summed along the turn, where little is enough to show it.
    """
    residual = model.residual(times)
    turns = (model.channel.h[0].conj() * residual).imag
    strength = turns.sum((0, 2)).square() / (turns.square().sum((0, 2)) + 1e-30)
    limit = max(_BY_CHANCE, _WORTH_TRACKING * len(times) * model.op.used)
    return bool(strength.max() > limit) or model.channel.window.holds_more(residual)
