"""The exact posterior of a small link, by enumeration."""

import math
from typing import Any

import torch
from torch import Tensor

from omod_torch.guards import integer, require_memory
from omod_torch.link.constellation import all_labels
from omod_torch.ops import PortableOperator, as_pairs
from omod_torch.runtime import Detection, Problem
from omod_torch.unfolding import Detector

MAX_HYPOTHESES = 2**16
# Values in a chunk. A CPU is fastest while they fit its cache; an accelerator wants long kernels.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**17, 2**24
# erfc underflows a little beyond these arguments.
_ERFC_RANGE = {torch.float32: 8.0, torch.float64: 25.0}


class ExactMAP(Detector):
    """Bitwise MAP detection: no detector has a lower BER on a link that fits the model.

    The ADC's code q_i says that the real sample i lay between l_i and u_i. With z = Fᴴ H s - t,

        P(s | q) ∝ P(s) Π_i [Φ((u_i - z_i) / σ) - Φ((l_i - z_i) / σ)]
        LLR_b    = ln Σ_(s: b = 1) P(s | q) - ln Σ_(s: b = 0) P(s | q)

    The sums run over every hypothesis s: a point of the constellation for each user on each data
    tone. `estimate` is the posterior mean, and each bit is decided by the sign of its LLR. The
    model is taken on trust, so no frame is suspect and no LLR is shrunk.

    Args:
        max_hypotheses: a link with more is refused; by default 65,536. A frame's time grows as
            their number times M W.

    Examples:
        >>> ExactMAP(qam=16, max_hypotheses=2**20)
        ExactMAP(qam=16, adc_bits=1)
    """

    name = "exact_map"
    soft_output = True

    def __init__(
        self, qam: int | str | None = None, *, max_hypotheses: int | None = None, **common: Any
    ) -> None:
        super().__init__(qam, **common)
        if self.backend == "fused":
            raise ValueError("exact_map has no fused kernels: use backend='auto' or 'portable'")
        self.backend = "portable"
        most = MAX_HYPOTHESES if max_hypotheses is None else max_hypotheses
        self.max_hypotheses = integer("max_hypotheses", most)

    def solve(self, problem: Problem) -> tuple[Detection, Tensor]:
        """`detect`, without the test of fit."""
        result = self.on_data_tones(self.detect(problem))
        result.suspect = torch.zeros_like(result.iterations, dtype=torch.bool)
        return result, torch.zeros_like(result.iterations)

    def detect(self, problem: Problem) -> Detection:
        op, sigma, width = problem.op, problem.sigma, self.constellation.bits_per_symbol
        self._check_size(op.users, op.used, sigma)
        frames, device = len(sigma), sigma.device
        labels = all_labels(width, device)  # [points, bits]
        points = torch.view_as_real(self.constellation.from_bits(labels, sigma.dtype.to_complex()))
        tones = self._tones(op.subcarriers, device)

        log_posterior = sigma.new_zeros(frames, op.users, op.subcarriers, len(points))
        prior = problem.prior_llr()
        # ln P(point) of each symbol, [B, N, W, points], up to a constant.
        log_prior = (prior[..., None, :] * labels).sum(-1) - prior.relu().sum(-1, keepdim=True)
        log_posterior[:, :, tones] = _marginals(problem, tones, points, log_prior[:, :, tones])

        by_bit, is_one = log_posterior[..., None], labels == 1
        one, zero = (by_bit.masked_fill(~x, -math.inf).logsumexp(-2) for x in (is_one, ~is_one))
        bits = (one > zero).to(torch.int8)
        symbols = as_pairs(self.constellation.from_bits(bits, sigma.dtype.to_complex()))
        mean, once = log_posterior.softmax(-1) @ points, bits.new_ones(frames, dtype=torch.int64)
        return Detection(mean, symbols, bits, once, llr=one - zero - prior)

    def _tones(self, size: int, device: torch.device) -> Tensor:
        """The numbers of the data tones."""
        if self.data_tones is None:
            return torch.arange(size, device=device)
        return (~self.data_tones.to(device)).byte().argsort(stable=True)[: self.used_tones]

    def _check_size(self, users: int, tones: int, like: Tensor) -> None:
        order, symbols = 2**self.constellation.bits_per_symbol, users * tones
        count = order ** min(symbols, 1000)  # a power with millions of digits takes minutes
        named = f"{order}^{symbols}" + (f" = {count:,}" if count < 10**15 else "")
        fix = "Use fewer users or tones or a smaller constellation, or use 'ep'."
        if count > self.max_hypotheses:
            raise ValueError(
                f"exact_map would enumerate {named} hypotheses for N = {users} on {tones} tone(s) "
                f"of {self.constellation}, and max_hypotheses is {self.max_hypotheses:,}. {fix}"
            )
        need = min(count, 2**64) * (4 * symbols + 4) * like.element_size()
        require_memory(need, f"Enumerating {named} hypotheses", fix, like.device)


def _marginals(problem: Problem, tones: Tensor, points: Tensor, log_prior: Tensor) -> Tensor:
    """ln P(symbol = point | q) up to a constant: `[B, N, tones, points]`, like `log_prior`."""
    op, (frames, users, used, order) = problem.op, log_prior.shape
    digits = order ** torch.arange(users * used - 1, -1, -1, device=points.device)
    numbers = torch.arange(order ** (users * used), device=points.device)[:, None]
    hypotheses = points[numbers // digits % order].flatten(1)  # [hypotheses, real unknowns]
    chunk = _CPU_CHUNK if points.is_cpu else _ACCELERATOR_CHUNK
    group = max(1, chunk // max(len(hypotheses), hypotheses.shape[1] * op.samples))
    found = []
    for keep in torch.arange(frames, device=points.device).split(group):
        part = problem if len(keep) == frames else problem.frames(keep)
        joint = _log_likelihood(part, tones, hypotheses, chunk)
        joint = joint - joint.detach().amax(1, keepdim=True)  # so that rounding spares the prior
        # Each view has the point of symbol k on an axis of its own.
        views = [(len(keep), order**k, order, -1) for k in range(users * used)]
        for view, prior in zip(views, log_prior[keep].flatten(1, 2).unbind(1), strict=True):
            joint = joint.reshape(view) + prior[:, None, :, None]
        found.append(torch.stack([joint.reshape(view).logsumexp((1, 3)) for view in views], 1))
    return torch.cat(found).view(log_prior.shape)


def _log_likelihood(problem: Problem, tones: Tensor, hypotheses: Tensor, chunk: int) -> Tensor:
    """ln P(q | s) `[B, hypotheses]`."""
    op, sigma = problem.op, problem.sigma
    assert isinstance(op, PortableOperator)
    # Samples are in units of σ, and signed so that every code is positive.
    scale, code, half_step = op.q.sign() / sigma, op.q.abs(), op.step / (2 * sigma)
    matrix = (_matrix(op, tones) * scale).flatten(1)
    centre, bounded = code * half_step, code < op.adc.top
    shift = None if op.thresholds is None else op.thresholds.data * scale
    found = []
    for s in hypotheses.split(max(1, chunk // matrix.shape[1])):
        z = (s @ matrix).view(-1, *op.q.shape)
        z = z if shift is None else z - shift
        terms = _log_cdf(z) if op.adc.top == 1 else _log_mass(z - centre, half_step, bounded)
        found.append(terms.flatten(2).sum(2))
    return torch.cat(found).T.contiguous()


def _matrix(op: PortableOperator, tones: Tensor) -> Tensor:
    """`[real unknowns, B, M, 2, W]`: the samples that each unit vector gives."""
    zero, unknowns = op.zeros(), 2 * op.users * len(tones)
    units = zero.new_zeros(unknowns, *zero.shape[1:])
    identity = torch.eye(unknowns, dtype=zero.dtype, device=zero.device)
    units[:, :, tones] = identity.view(unknowns, op.users, -1, 2)
    return torch.stack([op.apply(zero + unit) for unit in units])


def _log_mass(z: Tensor, half_width: Tensor, bounded: Tensor) -> Tensor:
    """ln P(z + noise is above -half_width, and where `bounded` also below half_width).

    A bounded interval is mirrored into the lower tail, where its two ends do not cancel.
    """
    z = torch.where(bounded, -z.abs(), z)
    near, far = _log_cdf(z + half_width), _log_cdf(z - half_width)
    eps = torch.finfo(z.dtype).eps
    return near + bounded * (-(far - near).clamp(math.log(eps), -eps).expm1()).log()


def _log_cdf(x: Tensor) -> Tensor:
    """ln Φ(x), several times faster than `torch.special.log_ndtr` on a CPU.

    Φ(x) = erfc(t) / 2 at t = -x / √2. Beyond its range, erfc(t) falls as exp(-t²) / √(1 + t²).
    """
    t, limit = x * -math.sqrt(0.5), _ERFC_RANGE[x.dtype]
    excess = t.clamp_min(limit).square() - limit**2
    head = t.clamp(-limit, limit).erfc()
    return (head * (4 + excess * (4 / (1 + limit**2))).rsqrt()).log() - excess
