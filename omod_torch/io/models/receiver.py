"""The whole receiver, with its channel prior from a file."""

import dataclasses
from typing import Any

from torch import nn

from omod_torch.guards.arguments import construct
from omod_torch.io.models.model_files import Source
from omod_torch.io.models.store import load
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.receivers.receiver import Receiver
from omod_torch.simulation.scenario import Scenario

SHIPPED_PRIOR = "channel_prior"


def _loaded(prior: Source | nn.Module | bool | None) -> nn.Module | None:
    if prior is None or prior is False or isinstance(prior, nn.Module):
        return prior or None
    model = load(SHIPPED_PRIOR if prior is True else prior)
    if not isinstance(model, ChannelPrior):
        raise ValueError(f"{prior} is no channel prior: train one with +experiment=channel_prior")
    return model


def receiver(
    qam: int | str | None = None,
    *,
    taps: int,
    gain: float,
    prior: Source | nn.Module | None = SHIPPED_PRIOR,
    **options: Any,
) -> Receiver:
    """A receiver that estimates channel and data together, from one or two pilot symbols a slot.

    Args:
        taps: the length of the impulse responses. Too many cost little. Further taps are added
            where the slot shows them, as far as the pilots allow.
        gain: the mean of |h|², which signs cannot show.
        prior: a trained `omod.ChannelPrior`, or its file; None for the delay profile alone.
        options: the detectors' `modulation`, `data_tones`, `adc_bits` and `backend`; `tol`, how
            far the symbols may be from settling; `max_iterations`; `pilot_symbols`, the pilots'
            places in the slot, by default spread evenly; and `moving`, whether to track Doppler and
            frequency offsets, by default where a slot shows them.

    Examples:
        >>> import torch, omod_torch as omod
        >>> generator = torch.Generator().manual_seed(0)
        >>> f = omod.System(32, 2, 64, 4).sample(1, 5.0, generator, pilots=1, symbols_per_channel=6)
        >>> receiver(qam=4, taps=16, gain=16.0)(f.q, f.pilot_q, f.pilots).bits.equal(f.bits)
        True
    """
    given = {"qam": qam, "taps": taps, "gain": gain, "prior": _loaded(prior)}
    return construct(Receiver, "receiver", given | options).eval()


def with_prior(scenario: Scenario) -> Scenario:
    """`scenario`, with the channel prior that its CSI names."""
    if scenario.csi.method != "joint":
        return scenario
    prior = _loaded(scenario.csi.prior)
    return dataclasses.replace(scenario, csi=dataclasses.replace(scenario.csi, prior=prior))
