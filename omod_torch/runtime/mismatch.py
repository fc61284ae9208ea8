"""The warning about frames whose answer does not fit the signs."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor


class MismatchWarning(UserWarning):
    """A detector's answer does not fit the signs, so its inputs or its assumptions are wrong.

    `result.suspect` marks the frames. To stop at the first one, make the warning an error.

    Examples:
        >>> import warnings, omod_torch as omod
        >>> warnings.simplefilter("error", omod.MismatchWarning)
    """


CAUSES = {
    1: "q does not fit the channel: the answer explains far fewer signs than h and noise_var "
    "imply. Check whether h is conjugated, has its tones centred or reversed, lacks its imaginary "
    "part or belongs to other frames; whether q still has a cyclic prefix; the noise level; and "
    "whether the comparators have thresholds",
    2: "the answer fits the signs far worse than is usual without faults. An antenna "
    "may be stuck, inverted or offset, the noise may be stronger than stated, or the detector may "
    "have diverged on this channel. 'ep' mends such faults, and its result.calibration shows "
    "them; if 'ep' is the one that says this, check h, noise_var and any thresholds",
    3: "q does not fit the noise level: it shows far more signal than that allows. h must be the "
    "unnormalised DFT of the taps, and noise_var the variance of the complex noise",
    4: "what the detector learned of the hardware is implausible: a third of the antennas broken, "
    "or far more noise than was stated. Check h, the order of the antennas, noise_var and any "
    "thresholds; result.calibration has the figures",
    5: "a slot gave no answer, and its LLRs are 0: nearly all of its signs are equal, as when the "
    "radio is silent, or they fit no channel",
    6: "q is not cut where h assumes, or the carrier has turned since h was measured, so the "
    "symbols are turned. The LLRs of such tones are 0. Cut q as the pilots were cut, or let "
    "omod.receiver estimate the channel",
}
NO_ANSWER, MISTIMED = 5, 6


_collector: ContextVar[Counter[int] | None] = ContextVar("collector", default=None)


@contextmanager
def collected() -> Iterator[Counter[int]]:
    """Count the suspect frames by their cause, in place of a warning for each call."""
    causes: Counter[int] = Counter()
    token = _collector.set(causes)
    try:
        yield causes
    finally:
        _collector.reset(token)


def warn(name: str, causes: Sequence[Tensor], seen: str = "") -> None:
    """One warning, for the most common of `causes`, with a sentence on what was `seen`."""
    if not (doubted := [cause for part in causes for cause in part.tolist() if cause]):
        return
    found = Counter(doubted)
    if (collector := _collector.get()) is not None:
        collector.update(found)
    else:
        cause = CAUSES[found.most_common(1)[0][0]]
        message = f"{name} doubts the frames marked in result.suspect: {cause}.{seen}"
        warnings.warn(message, MismatchWarning, stacklevel=6)
