"""The 5G LDPC code: Sionna's encoder and belief propagation, with segments and an early stop."""

import copy
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from omod_torch.guards import integer, number, require_memory, tensor
from omod_torch.link.sionna import load_phy, usual_settings

_ON_THE_CPU = {"precision": "single", "device": "cpu"}
_SURE = 20.0  # Sionna's largest LLR
_STRETCHES = (2, 1, 1, 1, 1, 2, 2)  # iterations before each test of the codewords; then 4 each
_LONGEST = {1: 8448, 2: 3824}  # message bits on each base graph; TS 38.212, section 7.2.2
_LOWEST_RATE, _HIGHEST_RATE = {1: 1 / 3, 2: 1 / 5}, 0.95  # Sionna's, which repeats no bits


class Decoded(NamedTuple):
    message: Tensor
    """`[..., k]`."""
    valid: Tensor
    """`[...]` whether every parity check holds."""
    extrinsic: Tensor
    """`[..., n]` what the code adds to each LLR; all but certain for a valid codeword."""
    state: list["_Progress"]
    """Pass this with the next LLRs of the same codewords, to go on from here."""


class _Progress(NamedTuple):
    """Of one segment's codewords `[C]`."""

    beliefs: Tensor
    """`[C, nodes]` LLRs."""
    valid: Tensor
    messages: Tensor | None
    """`[C, edges]`, from the bits to the checks."""


def _moved(part: Any, device: torch.device) -> Any:
    """A shallow copy with its tensors on `device`. Sionna knows only of some kinds of device."""
    twin = copy.copy(part)
    for name, value in vars(part).items():
        if isinstance(value, Tensor):
            vars(twin)[name] = value.to(device)
        elif name == "_buffers":
            vars(twin)[name] = {key: x.to(device) for key, x in value.items()}
        elif isinstance(value, torch.nn.Module):
            vars(twin)[name] = _moved(value, device)
    return twin


class _Segment:
    """One codeword of the standard."""

    def __init__(self, k: int, n: int, bits_per_symbol: int) -> None:
        ldpc, self.k, self.n = load_phy().fec.ldpc, k, n
        try:
            self.encoder = encoder = ldpc.LDPC5GEncoder(k, n, bits_per_symbol, **_ON_THE_CPU)
        except ValueError as error:
            raise ValueError(f"5G LDPC has no {k} bits in {n}: {error} Change code.rate.") from None
        matrix = ldpc.LDPC5GDecoder(encoder, **_ON_THE_CPU).pcm.astype(np.float32)
        self.decoder = ldpc.LDPCBPDecoder(matrix, hard_out=False, return_state=True, **_ON_THE_CPU)
        nodes = torch.arange(matrix.shape[1])
        self.filler = (nodes >= k) & (nodes < encoder.k_ldpc)
        self.sent = nodes[~self.filler][2 * encoder.z :][:n][encoder.out_int.long()]
        self.edge_check, self.edge_node = (torch.from_numpy(x).long() for x in matrix.nonzero())
        self.checks: int = matrix.shape[0]
        self._copies: dict[torch.device, _Segment] = {}

    def on(self, device: torch.device) -> "_Segment":
        if device.type != "cpu" and device not in self._copies:
            self._copies[device] = _moved(self, device)
        return self._copies.get(device, self)

    def holds(self, beliefs: Tensor) -> Tensor:
        """`[C]` whether the decisions pass every parity check."""
        ones = (beliefs > 0).T.int().contiguous().index_select(0, self.edge_node)
        sums = ones.new_zeros(self.checks, len(beliefs)).index_add_(0, self.edge_check, ones)
        return ~(sums & 1).any(0) & (beliefs != 0).all(1)

    def advance(self, llr: Tensor, iterations: int, old: _Progress | None) -> _Progress:
        """Up to `iterations` more on the codewords `llr [C, n]` that are not yet valid."""
        given = (-_SURE * self.filler).to(llr.dtype).repeat(len(llr), 1)
        given[:, self.sent] = llr
        beliefs, valid, messages = old or (given, llr.new_zeros(len(llr), dtype=torch.bool), None)
        beliefs, valid, done = beliefs.clone(), valid.clone(), 0
        messages = None if messages is None else messages.clone()
        for stretch in (*_STRETCHES, *[4] * (iterations // 4)):
            if not len(rows := (~valid).nonzero()[:, 0]) or done == iterations:
                break
            stretch = min(stretch, iterations - done)
            own = None if messages is None else messages[rows]
            found, own = self.decoder.call(given[rows], num_iter=stretch, msg_v2c=own)
            messages = own if messages is None else messages.index_copy_(0, rows, own)
            beliefs[rows], done = found, done + stretch
            valid[rows] = self.holds(found)
        return _Progress(beliefs, valid, messages)


def _message_bits(n: int, rate: float) -> int:
    """The whole number nearest to `rate · n`, unless rounding would leave the code's rates."""
    k = round(n * rate)
    lowest = _LOWEST_RATE[1 if k > _LONGEST[2] else 2]
    return k + (k / n < lowest <= rate) - (k / n > _HIGHEST_RATE >= rate)


def _lengths(n: int, bits_per_symbol: int, rate: float) -> list[int]:
    """Of the fewest segments that a block can be cut into, in whole symbols."""
    symbols, longest = n // bits_per_symbol, _LONGEST[1 if rate >= _LOWEST_RATE[1] else 2]
    count = math.ceil(symbols / max((longest + 0.49) / rate // bits_per_symbol, 1))
    count += _message_bits(math.ceil(symbols / count) * bits_per_symbol, rate) > _LONGEST[1]
    return [(symbols // count + (i < symbols % count)) * bits_per_symbol for i in range(count)]


class Ldpc:
    """The 5G LDPC code, for blocks of `n` bits that carry about `rate · n`.

    A block that is too long for one codeword is cut into equal segments, without a CRC. Encoding
    and decoding run on the device of their input. A message is `[..., k]`, a block `[..., n]`.

    Args:
        bits_per_symbol: of the constellation that carries the block.
        rate: from 1/5 to 0.95.
        iterations: of belief propagation in each round, unless the codeword is valid sooner.
        rounds: of detection and decoding in turn; by default 1.

    Examples:
        >>> import torch
        >>> from omod_torch import sionna
        >>> code = sionna.Ldpc(n=256, bits_per_symbol=4, rate=0.5)
        >>> message = torch.ones(3, code.k)
        >>> bool((code.decode(8 * code.encode(message) - 4) == message).all())
        True
    """

    any_device = True

    def __init__(
        self,
        n: int,
        bits_per_symbol: int,
        rate: float = 0.5,
        iterations: int = 20,
        rounds: int | None = None,
    ) -> None:
        self.rate = number("code.rate", rate, 0, above=True)
        self.iterations = integer("code.iterations", iterations)
        self.rounds = 1 if rounds is None else integer("code.rounds", rounds)
        n, bits_per_symbol = integer("n", n), integer("bits_per_symbol", bits_per_symbol)
        if self.rate >= 1 or n % bits_per_symbol:
            raise ValueError(
                f"code.rate must be below 1, and n a multiple of bits_per_symbol: got the rate "
                f"{rate}, and {n} bits in symbols of {bits_per_symbol}"
            )
        require_memory(200 * n, f"Decoding a block of {n} bits", "Use fewer subcarriers.")
        made = functools.cache(lambda n: _Segment(_message_bits(n, self.rate), n, bits_per_symbol))
        with usual_settings():
            self._segments = [made(length) for length in _lengths(n, bits_per_symbol, self.rate)]
        self.k = sum(segment.k for segment in self._segments)

    def encode(self, bits: Tensor) -> Tensor:
        """Codewords `[..., n]` of float 0 and 1, for the messages `bits [..., k]`."""
        parts = _split("bits", bits, [segment.k for segment in self._segments])
        encoders = [segment.on(parts[0].device).encoder for segment in self._segments]
        return torch.cat([e.call(x) for e, x in zip(encoders, parts, strict=True)], -1)

    def decode(self, llr: Tensor) -> Tensor:
        """The messages `[..., k]` for `llr [..., n]`, which are ln P(1)/P(0)."""
        return self.advance(llr).message

    def advance(self, llr: Tensor, state: Any = None) -> Decoded:
        """One round of decoding `llr [..., n]`, going on from an earlier `state`."""
        parts = _split("llr", llr, [segment.n for segment in self._segments])
        lead, messages, added, found = parts[0].shape[:-1], [], [], []
        for own, part, old in zip(self._segments, parts, state or [None] * len(parts), strict=True):
            segment, given = own.on(part.device), part.reshape(-1, own.n).clamp(-_SURE, _SURE)
            if given.isnan().any():
                raise ValueError("llr holds NaN")
            with usual_settings(given.device.type):
                found.append(new := segment.advance(given, self.iterations, old))
            beliefs = new.beliefs[:, segment.sent]
            messages.append((new.beliefs[:, : segment.k] > 0).float())
            added.append(torch.where(new.valid[:, None], _SURE * beliefs.sign(), beliefs - given))
        valid = torch.stack([x.valid for x in found]).all(0)
        message, extrinsic = (torch.cat(x, 1).view(*lead, -1) for x in (messages, added))
        return Decoded(message, valid.view(lead), extrinsic, found)


def _split(name: str, values: Tensor, lengths: list[int]) -> tuple[Tensor, ...]:
    """Blocks of the code, as the float32 parts of its segments."""
    values = tensor(name, values)
    if values.shape[-1:] != (sum(lengths),) or values.is_complex():
        raise ValueError(f"{name} must be real and [..., {sum(lengths)}], got {list(values.shape)}")
    return values.detach().float().split(lengths, -1)
