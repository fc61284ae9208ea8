"""From a recording to cut slots, and from their answers to its result."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards.arguments import number
from omod_torch.receivers.cutting import Cut, Cutter, skews
from omod_torch.receivers.layout import StreamLayout
from omod_torch.receivers.reception import Answer, StreamReception
from omod_torch.receivers.recording import Recording, StreamWarning
from omod_torch.receivers.search import Found, Search
from omod_torch.runtime.pieces import full_precision
from omod_torch.steps.phases import squares


def turns(
    layout: StreamLayout, carrier: float | None, known: float | None
) -> dict[float, float] | float:
    """The phases between symbols, as `OffsetSearch` takes them.

    Where a slot cannot tell a `carrier` that starts anew from one that runs on, the first is taken,
    and the second is left likely enough for the slot to be marked.
    """
    if known is not None:
        return number("symbol_phase", known) % layout.whole_turn
    return (
        {0.0: 1.0}
        if carrier is None
        else {-number("carrier", carrier) % layout.whole_turn: 0.9, 0.0: 0.1}
    )


def cuts(recording: Recording, search: Search, turns: dict[float, float] | float) -> Iterator[Cut]:
    """Those of all whole slots. The first that is found shows which antennas are out of step."""
    layout = search.layout
    cutter = Cutter(recording, search.layout, turns)
    shown = list[Tensor | None]()

    def cut(found: Found) -> Cut:
        shown.extend([] if shown else [skews(search, found)])
        return cutter(found)

    for found in search.slots(cut):
        if recording.skews is None and shown[0] is not None:
            break
        yield from _whole(found, recording, layout)
    else:
        return
    recording.skews = shown[0]
    lags = {m: lag for m, lag in enumerate(shown[0].tolist()) if lag}
    _warn(
        f"Some antennas are out of step, and are aligned. By antenna, they lag by {lags} samples."
    )
    for found in search.slots(cutter):
        yield from _whole(found, recording, layout)


def _whole(cut: Cut, recording: Recording, layout: StreamLayout) -> Iterator[Cut]:
    start = recording.first_in_file + cut.start
    if cut.q is None:
        _warn(f"The recording holds only a part of the slot at sample {start}, which is left out.")
        return
    if cut.length < layout.length:
        _warn("Some packets end before the stated length: result.silent marks the rest of them.")
    yield cut


def _warn(text: str) -> None:
    warnings.warn(text, StreamWarning, stacklevel=2)


@torch.no_grad()
def one_by_one(
    cuts: Iterator[Cut],
    at_once: int,
    layout: StreamLayout,
    receive: Callable[[list[Cut]], StreamReception],
) -> Iterator[StreamReception]:
    """The slots' results, each with one row. Up to `at_once` of equal length are one batch."""
    while True:
        with full_precision(layout.pilots):  # which must not outlast a yield
            alike = itertools.groupby(itertools.islice(cuts, at_once), lambda x: x.length)
            if not (found := [receive(list(batch)) for _, batch in alike]):
                return
        for result in found:
            yield from (result.map(itemgetter(slice(k, k + 1))) for k in range(len(result.bits)))


def result_of(answer: Answer, starts: Sequence[int], layout: StreamLayout) -> StreamReception:
    """With all data symbols of the `layout`, of which the slots may have had only the first."""
    result = StreamReception(*answer.result)
    assert result.h_by_symbol is not None and result.calibration is not None
    h = result.h = result.h_by_symbol[:, result.h_by_symbol.shape[1] // 2].clone()
    offsets = (
        h.real.new_zeros(len(h), layout.users + 1) if answer.offsets is None else answer.offsets
    )
    result.start, result.carrier_offset = torch.tensor(starts, device=h.device), offsets[:, :-1]
    result.clock_error_ppm = 0 - offsets[:, -1] * 1e6 / layout.size
    power = layout.power * squares(h[..., layout.tones]).mean((1, 2, 3))
    result.snr_db = 10 * (power / result.calibration.noise_var[:, 0]).log10()
    if not (missing := len(layout.carrying) - result.bits.shape[1]):
        return result

    def whole(name: str) -> Any:
        x = getattr(result, name)
        return torch.cat((x, x.new_full((len(x), missing, *x.shape[2:]), name == "silent")), 1)

    names = "estimate", "symbols", "bits", "iterations", "llr", "suspect", "h_by_symbol", "silent"
    return replace(result, **{name: whole(name) for name in names})
