"""The MIMO-OFDM operator on the CPU's fused kernels. Dropping frames copies no channel."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from omod_torch.ops.compiled.gradients import Values
from omod_torch.ops.compiled.operator import CompiledOperator
from omod_torch.ops.elementwise import as_pairs
from omod_torch.ops.fused import fft, matrices, packed, sweep
from omod_torch.ops.fused.symmetric import FusedNarrowOperator
from omod_torch.ops.fused.taps import correlate, respond
from omod_torch.ops.ofdm import response_of
from omod_torch.ops.operator import Samples
from omod_torch.simd.code import FLOAT, Code, Value
from omod_torch.simd.expression import Expression, Joined, Total
from omod_torch.simd.jit import LANES, Kernel, checked, empty, lanes_for, operand
from omod_torch.simd.tape import Target

_MOST_CHANNELS, _SAMPLES_AT_ONCE = 32, 2048  # in one item of a tape, so that they stay in cache
_WORTH_A_LAUNCH = 2**20  # bytes


class FusedOperator(CompiledOperator):
    narrow, matrices = FusedNarrowOperator, matrices.FusedMatrices
    _ramp: Tensor | None = None

    @staticmethod
    def target(q: Tensor) -> Target:
        """A launch on one channel of a few tones would do less work than it costs to start."""
        _, repeats, antennas, size, _ = q.shape
        rows = 1 if size >= LANES else _SAMPLES_AT_ONCE // (repeats * antennas * size)
        width = repeats * -(-antennas // 64)
        return Target(torch.get_num_threads(), width, max(1, min(_MOST_CHANNELS, rows)))

    @staticmethod
    def run_map(expression: Expression, values: Sequence[Any]) -> list[Any]:
        first = values[0].contiguous()
        frames, users, size, _ = shape = operand(first, *first.shape[:3], 2).shape
        known = {shape: "t", (): "s", (frames, users, 1, 1): "u", (frames, 1, 1, 1): "f"}
        kinds, lines, lanes, rows = "t", frames * users, lanes_for(2 * size, 2 * LANES), 1
        if lanes == 2 * size and lines * size >= LANES:
            lanes, rows = 2 * LANES, LANES // size
        elif users > 1:
            known[frames, 1, size, 2] = "r"
        words: list[Any] = [lines, users, 2 * size, first]
        for value in values[1:]:
            if value is None:
                kinds += "0"
                continue
            if type(value) is float or type(value) is int:
                kinds += "n"
                words.append(float(value))
                continue
            if (kind := known.get(value.shape, "")) and value.dtype is _FLOAT and value.is_cpu:
                if kind == "f" and rows > 1:
                    kind, value = "u", value.expand(frames, users, 1, 1)
                value = value.contiguous()
            else:
                kind, value = "t", value.to("cpu", _FLOAT).expand(shape).contiguous()
            kinds += kind
            words.append(value)
        kernel = _build(expression, kinds, lanes, rows)
        shapes = [(size, 2 * width) if width else (1, 1) for width in expression.kinds]
        out = [empty(frames, users, *own) for own in shapes]
        grain = -(-_FLOATS_PER_THREAD // (2 * size * rows))
        kernel(-(-lines // rows), *words, *out, grain=grain)
        return out

    def _hold_codes(self, q: Tensor, compact: bool) -> None:
        shape = len(q), self.repeats, self.antennas, self.subcarriers, 2
        super()._hold_codes(checked(q, *shape), compact)
        self.shape = packed.Geometry.of(self.antennas, self.users, self.subcarriers, compact)
        frame = torch.arange(len(q) * self.repeats, device="cpu")
        self.channel = frame // self.repeats if self.repeats > 1 else frame
        apart = not q.is_contiguous() and q[:1].nbytes > _WORTH_A_LAUNCH  # flattening would copy
        parts = q.unbind() if apart else [q.flatten(0, 1)]
        found = zip(*[packed.pack_codes(x, self.shape, self.adc.top) for x in parts], strict=True)
        self.codes, self.invalid = (torch.cat(x) if len(x) > 1 else x[0] for x in found)

    def _hold_thresholds(self, t: Tensor) -> Samples | Tensor:
        if t.shape[2] == 1:
            return t[:, None, :, 0].contiguous()
        return Samples(packed.samples_in_planes(t, self.shape))

    def _hold_channel(self, h: Tensor) -> Tensor:
        channels = len(self.channel) // self.repeats
        h = operand(h, channels, self.antennas, self.users, self.subcarriers, 2)
        self._response = lambda antennas: h[:, :antennas]
        self.packed, squares = packed.pack_channel(h, self.tones, self.shape)
        return squares

    def _hold_taps(self, taps: Tensor, rows: Tensor, factors: Tensor | None) -> Tensor:
        self._response = lambda count: as_pairs(response_of(taps[..., :count], rows, factors))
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
        self, step: Expression, s: Tensor | None, values: Values, spent: Sequence[Tensor] = ()
    ) -> list[Any]:
        held = self.shape, self.packed, self.channel, self.codes, self.unit, self.repeats
        channels = sweep.Channels(*held, self.adc.top == 1, self._ramp)
        return sweep.launch(channels, step, s, values, spent)

    def planes(self, samples: Tensor) -> Tensor:
        return packed.unpack_samples(samples, self.antennas)

    def from_planes(self, planes: Tensor) -> Tensor:
        return packed.pack_samples(planes, self.shape)

    def in_time(self, samples: Samples, antennas: int | None = None) -> Tensor:
        count = min(antennas or self.antennas, self.antennas)
        return packed.samples_in_time(samples.data[:, : -(-count // LANES)], count)

    def correlate(self, samples: Samples, x: Tensor, rows: Tensor) -> Tensor:
        return correlate(samples.data, x, rows, self._ramp, self.shape)


_FLOAT = torch.float32
_FLOATS_PER_THREAD = 16384  # below this, waking another thread costs more than it saves


def _join(code: Code, parts: Sequence[Value]) -> Value:
    """One long vector, with the pairs of lanes of `parts` taken in turn."""
    count = len(parts)
    parts = [*parts] + [parts[0]] * (-count % 4 if count > 2 else 0)
    while len(parts) > 1:
        both = range(2 * parts[0].node.type.count)
        parts = [code.shuffle(a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    pairs = range(0, code.lanes, 2)
    order = [part * code.lanes + at + i for at in pairs for part in range(count) for i in (0, 1)]
    return code.shuffle(parts[0], parts[0], order)


def _argument(
    code: Code, kind: str, line: Value, users: Value, row: Value, rows: int
) -> Callable[[Value], Any]:
    if kind == "0":
        return lambda start: None
    if kind in "tr":
        source = code.pointer() + (line if kind == "t" else line // users) * row
        return lambda start: source[start]
    if kind == "u" and rows > 1:
        with code.with_lanes(rows):
            x = code.pointer()[line]
        value = code.shuffle(x, x, [lane * rows // code.lanes for lane in range(code.lanes)])
    else:
        place = {"u": line, "f": line // users}.get(kind, 0)
        value = code.splat(code.number() if kind == "n" else code.pointer().scalar(place))
    return lambda start: value


def _row_sums(code: Code, x: Value, rows: int) -> Value:
    """Of each of the `rows` that lie side by side in `x`."""
    width = code.lanes // rows
    while (width := width // 2) > 0:
        low = [2 * width * row + lane for row in range(rows) for lane in range(width)]
        x = code.shuffle(x, x, low) + code.shuffle(x, x, [lane + width for lane in low])
    return x


@functools.cache
def _build(expression: Expression, kinds: str, lanes: int, rows: int) -> Kernel:
    """An argument is a full `t`ensor, one `r`ow for all users, one value per `u`ser or per
    `f`rame, a `s`calar tensor, a Python `n`umber, or `0` for None.

    A line is one user's tones. Where lines are short, a vector holds so many `rows` of them.
    """
    code = Code(lanes)
    lines, users, row = code.integer(), code.integer(), code.integer()
    with code.loop(code.begin, code.end) as item:
        line = code.minimum(item * rows, lines - rows)
        arguments = [_argument(code, kind, line, users, row, rows) for kind in kinds]
        with code.loop(0, row, lanes) as tile:
            start = code.minimum(tile, row * rows - lanes)
            fresh = code.lane_index() >= (tile - start).cast("sitofp", FLOAT)
            totals = []
            for result in expression(code, *[load(start) for load in arguments]):
                if isinstance(result, Total):
                    total = code.running_sum()
                    total.add(code.where(fresh, result.value, 0.0))
                    totals.append((code.pointer(), total))
                else:
                    parts = result.parts if isinstance(result, Joined) else [result]
                    code.pointer()[(line * row + start) * len(parts)] = _join(code, parts)
        for target, total in totals:
            target[line] = _row_sums(code, total.get(), rows)
            total.set(code.constant(0.0))
    return Kernel(code)
