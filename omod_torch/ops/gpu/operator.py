"""The MIMO-OFDM operator on Triton's kernels."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from omod_torch.ops.compiled.gradients import Values
from omod_torch.ops.compiled.operator import CompiledOperator
from omod_torch.ops.gpu import channel, passes
from omod_torch.ops.gpu.matrices import TritonMatrices, TritonNarrowOperator
from omod_torch.ops.operator import Samples
from omod_torch.simd import taping
from omod_torch.simd.expression import Expression, trace
from omod_torch.simd.gpu import loops, tape
from omod_torch.simd.gpu.source import INTERPRETED

_CROWD = 64  # channels, from which two programs for each fill a large GPU
_FEWEST_TONES = 8  # for 16 bits: with fewer, h is small, and each entry's error counts


def _checked(xp: Any, q: Any, top: Any) -> list[Any]:
    """The code, and how many are none of the ADC's."""
    valid = xp.equal(q * 0.5 - xp.floor(q * 0.5), 0.5) & (abs(q) <= top)
    return [xp.where(valid, q, 1.0), xp.where(valid, 0.0, 1.0)]


_CHECKED = trace(_checked, 2)


class TritonOperator(CompiledOperator):
    """Time samples are `[B, 1, M, 2, W]`."""

    narrow, matrices, sync_every = TritonNarrowOperator, TritonMatrices, tape.SYNC_EVERY
    build_errors = () if INTERPRETED else (triton.TritonError, RuntimeError)

    @staticmethod
    def target(q: Tensor) -> tape.Target:
        return tape.Target(q.device, len(q) >= _CROWD)

    @staticmethod
    def run_map(expression: Expression, values: Sequence[Any]) -> list[Tensor]:
        first, results, outputs = values[0], [], []
        count, users, size, _ = first.shape
        for kind in expression.kinds:
            results.append(first.new_empty(count, users, *((size, 2 * kind) if kind else (1, 1))))
            outputs += results[-1].split(2, 3)
        given = [x.to(first).resolve_neg() if isinstance(x, Tensor) else x for x in values]
        loops.run(expression, given, outputs)
        return results

    def _hold_codes(self, q: Tensor, compact: bool) -> None:
        super()._hold_codes(q, compact)
        self._compact, planes = compact and self.subcarriers >= _FEWEST_TONES, q.flatten(0, 1).mT
        self.codes = planes.new_empty(planes.shape, dtype=torch.int8)
        self.invalid = planes.new_empty(*planes.shape[:2], 1, 1)
        loops.run(_CHECKED, [planes, self.adc.top], [self.codes, self.invalid])

    def _hold_thresholds(self, t: Tensor) -> Samples:
        return Samples(t.mT.contiguous()[:, None])

    def _hold_channel(self, h: Tensor) -> Tensor:
        self._response = lambda antennas: h[:, :antennas]
        lanes = passes.lanes_for(self.antennas, self.users, self.subcarriers)
        self.channel, squares = channel.pack(h.contiguous(), self.tones, lanes, self._compact)
        return squares

    def _keep(self, keep: Tensor, repeats: int) -> None:
        super()._keep(keep, repeats)
        channels, self.codes = keep[::repeats] // self.repeats, self.codes[keep]
        self.channel = channel.Channel(*[x[channels] for x in self.channel])

    def run_gram(self, scales: Tensor) -> TritonMatrices:
        return TritonMatrices(channel.gram(self.channel, scales), self.repeats)

    def run_pass(
        self, step: Expression, s: Tensor | None, values: Values, spent: Sequence[Tensor] = ()
    ) -> list[Any]:
        target: Any = writer.target if (writer := taping.active()) else self.target(self.codes)
        held = self.channel, self.codes, self.unit.contiguous(), self.ramp
        return passes.run(passes.Frames(*held, target.crowded), step, s, values)

    def planes(self, samples: Tensor) -> Tensor:
        return samples[:, 0]

    def from_planes(self, planes: Tensor) -> Tensor:
        return planes[:, None]

    def in_time(self, samples: Samples, antennas: int | None = None) -> Tensor:
        return samples.data[:, 0, :antennas].mT.contiguous()
