"""Each operation that a tape knows gives what torch gives, and the others are refused."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import seeded
from torch import nn

from omod_torch.simd import taping
from omod_torch.simd.nests import CannotReplay
from omod_torch.simd.tape import Target

TARGET = Target(1, 1, 1)
WEIGHTS = torch.randn(37, 3, generator=seeded())
MIXER = torch.randn(37, 5, dtype=torch.complex64, generator=seeded())
SPECIAL = torch.tensor(
    [0.0, 1, -1, 2, -3, 0.5, -0.25, 1e-6, 1e-40, 88, -95, 1e4, 1e30, math.inf, -math.inf, math.nan]
)


def replayed(function, *inputs):
    """`function` of each item: from a tape, and from torch."""

    def listed(*given):
        found = function(*given)
        return list(found) if isinstance(found, tuple | list) else [found]

    *found, left = taping.write(lambda *x: [y[None] for y in listed(*x)], inputs, TARGET)(*inputs)
    with torch.no_grad():
        items = [listed(*[x[k : k + 1].clone() for x in inputs]) for k in range(len(inputs[0]))]
    assert not left.any()
    return found, [torch.stack(column).resolve_conj() for column in zip(*items, strict=True)]


def agrees(function, *inputs, rtol=1e-4, atol=1e-5):
    torch.testing.assert_close(*replayed(function, *inputs), rtol=rtol, atol=atol, equal_nan=True)


def normal(*shape, seed=1):
    return torch.randn(shape, generator=seeded(seed))


def in_place(x):
    y = x.clone().mul_(2).add_(x, alpha=3).clamp_(-1, 2).masked_fill_(x > 1, 0.5)
    y[:, 1:3] /= x[:, :2].abs() + 1
    y[..., 0] = 7
    y += y.flip(1)
    return y.sigmoid_().lerp_(x, 0.25).unsqueeze_(1)


REAL = {
    "arithmetic": lambda x: (x.exp() + x.abs().sqrt() - 1 / x) * x.sigmoid().log(),
    "factor 1.0": lambda x: (torch.add(x, x, alpha=1.0), x.addcmul(x, x, value=1.0)),
    "alpha": lambda x: (torch.add(x, x * x, alpha=2), x.sub(1, alpha=3), torch.rsub(x, 2, alpha=3)),
    "addcmul": lambda x: (x.addcmul(x, x, value=2), x.addcdiv(x, x.exp(), value=3)),
    "clamp": lambda x: (x.clamp(max=0), x.clip(x[:, :1]), x.clamp(-x.abs() / 2, x[..., :1])),
    "folds": lambda x: (x.sum(1), x.amax((1, 2)), x.mean(), x.prod(1), x.sum().sum(), x.min()),
    "truths": lambda x: ((x > 2).any(2), (x > -1).all(1), x.relu().any(1), (x > 0).sum(2)),
    "joins": lambda x: torch.cat((x[:, ::2], x[:, :0], torch.stack((x[:, 0], x[:, 1]), 1)), 1),
    "softmax": lambda x: (x.softmax(1), x.log_softmax(-1), x.logsumexp((1, 2)), F.softmin(x, 2)),
    "norms": lambda x: [x.norm(p, dim=2) for p in (0, 1, 2, 3, math.inf)] + [x.norm()],
    "normalize": lambda x: (F.normalize(x, dim=-1), torch.linalg.norm(x, dim=(1, 2))),
    "moments": lambda x: (x.var(1), x.std((1, 2), correction=0), *torch.var_mean(x, 2), x.std()),
    "orders": lambda x: (x.flip(1, -1), x.diff()),
    "extremes": lambda x: (*x.max(1), *x.round().min(-1, True), x.argmax(2), x.argmin()),
    "masks": lambda x: (x.masked_fill(x > 0, -math.inf), x[0].tril(), x.where(x > 0, 2)),
    "products": lambda x: (x @ WEIGHTS, x.mT @ x, x @ WEIGHTS[:, 0], x[0, 0] @ x[0, 1]),
    "einsum": lambda x: torch.einsum("bnw,bmw->bnm", x, x),
    "layout": lambda x: (x.repeat(2, 1, 2), x.repeat_interleave(2, 1), F.pad(x, (1, 2))),
    "constants": lambda x: x * torch.linspace(0, 1, 37) + torch.eye(7, 37) + torch.arange(37),
    "pairs": lambda x: torch.stack((x, x.exp()), -1).where(x[..., None] > 0, 1) * x[..., None],
    "in place": in_place,
}


@pytest.mark.parametrize("name", REAL)
def test_real_operations_match_torch(name):
    agrees(REAL[name], normal(3, 7, 37))


def complex_in_place(z, w, r):
    y = z.clone().mul_(w).div_(1 + 2j)
    y.imag.mul_(r)
    y.conj()[:, 0] = w[:, 1]
    return y


COMPLEX = {
    "products": lambda z, w, r: (z * w, z / w, z * r, r / z, z / r[..., :1], z**2, z**-3, z + r),
    "scalars": lambda z, w, r: (1j * z, (2 - 1j) / z, r * 1j, 1 - z, z.add(w, alpha=2j)),
    "conj": lambda z, w, r: (z.conj() * w, z.conj().imag * r, z.mH.clone(), z.conj_physical()),
    "parts": lambda z, w, r: (z.real * w.imag, torch.complex(r, z.imag), z.abs()),
    "phases": lambda z, w, r: (z.sgn(), torch.exp(1j * r), torch.polar(r.abs(), z.real), z.exp()),
    "folds": lambda z, w, r: (z.sum(1), z.mean(-1), z.sum(), z.var(2), z.norm(dim=1)),
    "choices": lambda z, w, r: (z.where(r > 0, w), z.where(r > 0, 0), z.masked_fill(r > 0, 1j)),
    "lerp": lambda z, w, r: (z.lerp(w, 0.3), z.lerp(w, r.to(z.dtype)), z.lerp(w, w)),
    "matmul": lambda z, w, r: (z @ MIXER, z.mH @ w, torch.einsum("bnw,bmw->bnm", z, w.conj())),
    "layout": lambda z, w, r: (torch.cat((z.conj(), r), 1), z.mT * w.mT.flip(1)),
    "tests": lambda z, w, r: (z == w, z != 0, z.isfinite(), torch.full_like(z, 1 + 2j)),
    "in place": complex_in_place,
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_operations_match_torch(name):
    def function(z, w, r):
        return COMPLEX[name](torch.view_as_complex(z), torch.view_as_complex(w), r)

    agrees(function, normal(3, 7, 37, 2), normal(3, 7, 37, 2, seed=2), normal(3, 7, 37, seed=3))


def test_functions_hold_at_the_ends_of_their_range():
    names = "exp exp2 expm1 log log2 log10 log1p sqrt rsqrt tanh sigmoid erf sign relu round"
    names += " floor ceil reciprocal isnan isinf isfinite nan_to_num logit"
    x = torch.cat((SPECIAL, 3 * normal(83)))[None]
    agrees(lambda x: [getattr(torch, name)(x) for name in names.split()], x, rtol=2e-5, atol=1e-37)
    agrees(lambda x: [x**p for p in (0, 1, 3, -2, 0.5, 1.5, -0.3, 21)], x, atol=1e-37)
    x = x.where(x != 1e30, 1e6)
    agrees(lambda x: (x.sin(), x.cos(), x // 0.1, x % -0.3, 2**x), x, atol=1e-6)


def test_nan_and_inf_pass_through_pairs_of_values_as_in_torch():
    def function(a, b):
        both = torch.stack((a, b))
        pointwise = (a**b, a.hypot(b), a.maximum(b), a.clamp(max=b), a != b, a <= b)
        z = torch.complex(a, b)
        return *pointwise, z.abs(), *both.max(0), both.softmax(0), both.logsumexp(0)

    agrees(function, *(x.reshape(1, -1) for x in torch.meshgrid(SPECIAL, SPECIAL, indexing="ij")))


def test_complex_quotients_neither_overflow_nor_hide_a_zero():
    scales = torch.tensor([1e-30, 1e30, 0.0])[:, None, None]
    found, expected = replayed(
        lambda x: (1 + 1j) / torch.view_as_complex(x), normal(37, 2) * scales
    )
    torch.testing.assert_close(found[0][:2], expected[0][:2], rtol=1e-5, atol=0)
    assert not found[0][2].isfinite().any()


def test_integers_are_exact():
    def function(x):
        n, small = (x * 100).long(), (x * 30).to(torch.int8)
        large = n * 2**40 + 1
        sums = (large.sum(1), large.amax(2), small.amin(1), (x > 0) + (x > 1))
        bits = (n & 5, n ^ large, ~n, ~(x > 0), large == large - 1, n.abs().clamp(3, 50))
        wrapped = (small * small, small.to(torch.uint8) > 200, -small, n.int() ** 3)
        return large // 7, n // -3, n % 7, n % -4, n.sign(), *sums, *bits, *wrapped, n / 2, n * 0.5

    agrees(function, normal(2, 7, 37), rtol=0, atol=0)


@pytest.mark.parametrize("width", [8, 32, 37])
def test_a_small_mlp_matches_torch(width):
    torch.manual_seed(0)
    activations = [nn.GELU(), nn.GELU("tanh"), nn.SiLU(), nn.Softplus(), nn.ELU(), nn.LeakyReLU()]
    activations += [nn.PReLU(), nn.Mish(), nn.Hardtanh(), nn.SELU(), nn.LogSigmoid(), nn.ReLU(True)]
    norms = [nn.LayerNorm(width), nn.RMSNorm(width), nn.BatchNorm1d(7), nn.Dropout(0.5)]
    parts = nn.ModuleList([*norms, *activations]).eval()
    first, last = nn.Linear(3, width), nn.Linear(width, 2, bias=False)

    def function(x):
        hidden = first(x.mT).unflatten(1, (7, 11))
        rows = hidden.flatten(1, 2)
        return last(rows), *[part(hidden[:, :, 0].clone()) for part in parts]

    agrees(function, 3 * normal(2, 3, 77))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x * float(x.sum()), "float"),
        (lambda x: x if x.sum() > 0 else -x, "bool"),
        (lambda x: x * x.tolist()[0][0][0], "tolist"),
        (lambda x: torch.from_numpy(x.numpy() * 2), "numpy"),
        (lambda x: torch.as_tensor(np.tanh(x)), "array"),
        (lambda x: torch.tensor([x.sum(), 1.0]), "list"),
        (lambda x: torch.full((1,), x.sum()), "values"),
        (lambda x: print(x) or x, "repr"),
        (lambda x: x.sort()[0], "sort"),
        (lambda x: torch.fft.fft(x), "fft"),
        (lambda x: x[x > 0], "index"),
        (lambda x: x + torch.randn_like(x), "random"),
        (lambda x: F.dropout(x), "random"),
        (lambda x: x.double() + 1e-12, "float64"),
        (lambda x: x.long() // x.long(), "floor_divide"),
        (lambda x: WEIGHTS.add_(x[0, 0, 0]), "outlives"),
        (lambda x: torch.mul(x[0, 0], 2, out=WEIGHTS[0]), "given tensor"),
    ],
)
def test_what_cannot_be_repeated_is_refused(function, cause, capsys):
    before = WEIGHTS.clone()
    with pytest.raises(CannotReplay, match=cause):
        taping.write(lambda x: [function(x)], [torch.ones(1, 2, 3)], TARGET)
    assert torch.equal(WEIGHTS, before) and not capsys.readouterr().out
