"""The conditions that a network was trained for, and the warning outside them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from omod_torch.guards.arguments import interval, number, set_fields
from omod_torch.runtime import Problem

FAR_DB = 6.0
"""An SNR this far outside the trained range is warned about (`test_constants`)."""
FAR_LOAD = 1.4
"""So is a load, in users per antenna, that is off by this factor (`test_constants`)."""


class OutsideTrainingWarning(UserWarning):
    """A model is used far from the conditions that it was trained for.

    That is an SNR more than 6 dB outside its range, a number of users per antenna that is off by
    more than a factor of 1.4, or another ADC.

    Examples:
        >>> import warnings, omod_torch as omod
        >>> warnings.simplefilter("ignore", omod.OutsideTrainingWarning)
    """


@dataclass(frozen=True)
class Envelope:
    """The conditions of a model's training, with `snr_range` in dB. It is a network's `envelope`.

    Examples:
        >>> import omod_torch as omod
        >>> omod.load("diem_16qam_128x10").envelope.load == 10 / 128
        True
    """

    snr_range: tuple[float, float]
    gain: float
    """The channel's mean |h|², which turns the SNR at the antenna into the SNR of `snr_range`."""
    load: float | tuple[float, float]
    """Users per antenna; the least and the most, after training on several."""
    adc_bits: int = 1

    def __post_init__(self) -> None:
        set_fields(self, snr_range=interval("snr_range", self.snr_range))
        number("gain", self.gain, 0, above=True)
        if isinstance(self.load, list | tuple):
            set_fields(self, load=interval("load", self.load))
        number("load", self.loads[0], 0, above=True)

    @property
    def loads(self) -> tuple[float, float]:
        return self.load if isinstance(self.load, tuple) else (self.load, self.load)

    def snr_db(self, problem: Problem) -> Tensor:
        """Each frame's SNR `[B]`, were its channel scaled to the trained gain."""
        signal_db = 10 * math.log10(problem.spread**2 / self.gain)
        return torch.rsub(problem.sigma.detach().flatten().log10(), signal_db, alpha=20)

    def margin_db(self, problem: Problem) -> Tensor:
        """Each frame's distance `[B]` from the nearer end of the range; negative outside."""
        snr = self.snr_db(problem)
        return (snr - self.snr_range[0]).minimum(self.snr_range[1] - snr)

    def is_far(self, problem: Problem) -> Tensor:
        """Whether there are any `departures`."""
        return (self.margin_db(problem) < -FAR_DB) | bool(self._link_departures(problem))

    def departures(self, problem: Problem) -> list[str]:
        """How these frames lie far outside it, each as the end of "trained for ..."."""
        margin, causes = self.margin_db(problem), []
        if margin.min() < -FAR_DB:
            snr, (low, high) = self.snr_db(problem)[margin.argmin()], self.snr_range
            here = f"a frame here has the equivalent of {snr:.0f} dB"
            causes.append(f"an SNR of {low:g} to {high:g} dB, and {here}")
        return causes + self._link_departures(problem)

    def _link_departures(self, problem: Problem) -> list[str]:
        op, causes = problem.op, []
        load, bits = op.users / op.antennas, op.adc.top.bit_length()
        if not self.loads[0] / FAR_LOAD <= load <= self.loads[1] * FAR_LOAD:
            trained = " to ".join(dict.fromkeys(f"{x:.3g}" for x in self.loads))
            causes.append(f"a load of {trained} users per antenna, and here it is {load:.3g}")
        if bits != self.adc_bits:
            causes.append(f"adc_bits={self.adc_bits}, and here it is {bits}")
        return causes
