"""The MIMO-OFDM operator on the CPU's fused kernels. Dropping frames copies no channel."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from omod_torch.ops.compiled.operator import CompiledOperator
from omod_torch.ops.fused import elementwise, fft, matrices, packed, sweep
from omod_torch.ops.fused.symmetric import FusedNarrowOperator
from omod_torch.ops.fused.taps import correlate, respond
from omod_torch.ops.ofdm import response_of
from omod_torch.ops.operator import Samples
from omod_torch.simd.expression import Expression
from omod_torch.simd.jit import LANES, checked, operand
from omod_torch.simd.tape import Target

_MOST_CHANNELS, _SAMPLES_AT_ONCE = 32, 2048  # in one item of a tape, so that they stay in cache


class FusedOperator(CompiledOperator):
    narrow, matrices = FusedNarrowOperator, matrices.FusedMatrices
    run_map = staticmethod(elementwise.run)
    _ramp: Tensor | None = None

    @staticmethod
    def target(q: Tensor) -> Target:
        """A launch on one channel of a few tones would do less work than it costs to start."""
        _, repeats, antennas, size, _ = q.shape
        rows = 1 if size >= LANES else _SAMPLES_AT_ONCE // (repeats * antennas * size)
        width = repeats * -(-antennas // 64)
        return Target(torch.get_num_threads(), width, max(1, min(_MOST_CHANNELS, rows)))

    def _hold_codes(self, q: Tensor, compact: bool) -> None:
        super()._hold_codes(
            checked(q, len(q), self.repeats, self.antennas, self.subcarriers, 2), compact
        )
        self.shape = packed.Geometry.of(self.antennas, self.users, self.subcarriers, compact)
        frame = torch.arange(len(self.q), device="cpu")
        self.channel = frame // self.repeats if self.repeats > 1 else frame
        self.codes, self.invalid = packed.pack_codes(self.q, self.shape, self.adc.top)

    def _hold_thresholds(self, t: Tensor) -> Samples | Tensor:
        if t.shape[2] == 1:
            return t[:, None, :, 0].contiguous()
        return Samples(packed.samples_in_planes(t, self.shape))

    def _hold_channel(self, h: Tensor) -> Tensor:
        channels = len(self.q) // self.repeats
        h = operand(h, channels, self.antennas, self.users, self.subcarriers, 2)
        self._response = lambda antennas: h[:, :antennas]
        self.packed, squares = packed.pack_channel(h, self.tones, self.shape)
        return squares

    def _hold_taps(self, taps: Tensor, rows: Tensor, factors: Tensor | None) -> Tensor:
        self._response = lambda antennas: torch.view_as_real(
            response_of(taps[..., :antennas], rows, factors)
        )
        self.shape = self.shape._replace(users=self.users)
        masked = rows.new_ones(1, 1, 1) if factors is None else factors
        masked = masked if self.tones is None else masked * self.tones
        self.packed, squares = respond(taps, rows, masked, self.shape)
        return squares

    def _keep(self, keep: Tensor, repeats: int) -> None:
        super()._keep(keep, repeats)
        self.channel, self.codes = (x.index_select(0, keep) for x in (self.channel, self.codes))
        self._ramp = None if self._ramp is None else self._ramp.index_select(0, keep)

    def turn(self, offset: Tensor) -> None:
        super().turn(offset)
        assert self.ramp is not None
        by_slot = self.ramp.detach()[:, fft.tables(self.subcarriers)[1].argsort()]
        self._ramp = operand(by_slot, len(self.channel), self.subcarriers, 2)

    def run_gram(self, scales: Tensor) -> Any:
        index = self.channel[:: self.repeats].contiguous()
        data = matrices.gram(self.packed, index, scales, self.shape)
        return matrices.FusedMatrices(data, self.repeats, self.users, self.subcarriers)

    def run_pass(
        self,
        step: Expression,
        s: Tensor | None,
        values: Sequence[Any],
        spent: Sequence[Tensor] = (),
    ) -> list[Any]:
        held = self.shape, self.packed, self.channel, self.codes, self.unit, self.repeats
        return sweep.launch(
            sweep.Channels(*held, self.adc.top == 1, self._ramp), step, s, values, spent
        )

    def planes(self, samples: Tensor) -> Tensor:
        return packed.unpack_samples(samples, self.antennas)

    def from_planes(self, planes: Tensor) -> Tensor:
        return packed.pack_samples(planes, self.shape)

    def in_time(self, samples: Samples, antennas: int | None = None) -> Tensor:
        count = min(antennas or self.antennas, self.antennas)
        return packed.samples_in_time(samples.data[:, : -(-count // LANES)], count)

    def correlate(self, samples: Samples, x: Tensor, rows: Tensor) -> Tensor:
        return correlate(samples.data, x, rows, self._ramp, self.shape)
