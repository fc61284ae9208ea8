"""The 5G LDPC code: Sionna's encoder and belief propagation, with segments and an early stop."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from omod_torch.guards.arguments import integer, number
from omod_torch.link.sionna import load_phy

_ON_THE_CPU = {"precision": "single", "device": "cpu"}
_SURE = 20.0  # Sionna's largest LLR
_STRETCHES = (2, 1, 1, 1, 1, 2, 2)  # iterations before each test of the codewords; then 4 each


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


class _Segment:
    """One codeword of the standard."""

    def __init__(self, k: int, n: int, bits_per_symbol: int) -> None:
        ldpc, self.k, self.n = load_phy().fec.ldpc, k, n
        try:
            self.encoder = encoder = ldpc.LDPC5GEncoder(k, n, bits_per_symbol, **_ON_THE_CPU)
        except ValueError as error:
            raise ValueError(
                f"5G LDPC has no code of {k} bits in {n}: {error} Change code.rate."
            ) from error
        self.checks = ldpc.LDPC5GDecoder(encoder, **_ON_THE_CPU).pcm.astype(np.float32)
        self.decoder = ldpc.LDPCBPDecoder(
            self.checks, hard_out=False, return_state=True, **_ON_THE_CPU
        )
        nodes = torch.arange(self.checks.shape[1], device="cpu")
        self.filler = (nodes >= k) & (nodes < encoder.k_ldpc)
        self.sent = nodes[~self.filler][2 * encoder.z :][:n][encoder.out_int.long()]

    def advance(self, llr: Tensor, iterations: int, old: _Progress | None) -> _Progress:
        """Up to `iterations` more on the codewords `llr [C, n]` that are not yet valid."""
        given = (
            (-_SURE * self.filler).to(llr.dtype).repeat(len(llr), 1).index_copy(1, self.sent, llr)
        )
        beliefs, valid, messages = old or (
            given,
            torch.zeros_like(llr[:, 0], dtype=torch.bool),
            None,
        )
        beliefs, valid, done = beliefs.clone(), valid.clone(), 0
        messages = None if messages is None else messages.clone()
        for stretch in (*_STRETCHES, *[4] * (iterations // 4)):
            if not len(rows := (~valid).nonzero()[:, 0]) or done == iterations:
                break
            stretch = min(stretch, iterations - done)
            own = None if messages is None else messages[rows]
            found, own = self.decoder(given[rows], num_iter=stretch, msg_v2c=own)
            messages = own if messages is None else messages.index_copy_(0, rows, own)
            beliefs[rows], done = found, done + stretch
            parity = self.checks @ (found > 0).T.float().numpy() % 2
            valid[rows] = torch.from_numpy(~parity.any(0)) & (found != 0).all(1)
        return _Progress(beliefs, valid, messages)


class Ldpc:
    """The 5G LDPC code, for blocks of `n` bits that carry about `rate · n`. Runs on the CPU.

    A block that is too long for one codeword is cut into equal segments, without a CRC.

    Args:
        iterations: of belief propagation in each round, unless the codeword is valid sooner.
        rounds: of detection and decoding in turn; by default 1.
    """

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
        symbols, longest = integer("n", n) // bits_per_symbol, 8448 if rate >= 1 / 3 else 3824
        count = math.ceil(symbols / ((longest + 0.49) / rate // bits_per_symbol))
        lengths = [len(part) * bits_per_symbol for part in np.array_split(range(symbols), count)]
        made = functools.cache(
            lambda length: _Segment(round(length * rate), length, bits_per_symbol)
        )
        self._segments = [made(length) for length in (lengths if count > 1 else [n])]
        self.k = sum(segment.k for segment in self._segments)

    def encode(self, bits: Tensor) -> Tensor:
        parts = bits.float().cpu().split([segment.k for segment in self._segments], -1)
        return torch.cat([s.encoder(x) for s, x in zip(self._segments, parts, strict=True)], -1)

    def decode(self, llr: Tensor) -> Tensor:
        return self.advance(llr).message

    def advance(self, llr: Tensor, state: Any = None) -> Decoded:
        """One round of decoding `llr [..., n]`, going on from an earlier `state`."""
        lead, flat = llr.shape[:-1], llr.detach().float().cpu().reshape(-1, llr.shape[-1])
        parts = flat.clamp(-_SURE, _SURE).split([segment.n for segment in self._segments], 1)
        messages, added, found = [], [], []
        for segment, given, old in zip(
            self._segments, parts, state or [None] * len(parts), strict=True
        ):
            found.append(new := segment.advance(given, self.iterations, old))
            beliefs = new.beliefs[:, segment.sent]
            messages.append((new.beliefs[:, : segment.k] > 0).float())
            added.append(torch.where(new.valid[:, None], _SURE * beliefs.sign(), beliefs - given))
        valid = torch.stack([x.valid for x in found]).all(0)
        return Decoded(
            torch.cat(messages, 1).view(*lead, -1),
            valid.view(lead),
            torch.cat(added, 1).view(*lead, -1),
            found,
        )
