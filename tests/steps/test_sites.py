"""EP's messages against quadrature and dense linear algebra that share no code with the package.

Real vectors are ordered by (antenna, time, part), or by (user, tone, part).
"""

import numpy as np
import pytest
import torch
from scipy.special import ndtr

import omod_torch as omod
from omod_torch.ops.dense import FlatOperator
from omod_torch.ops.operator import Samples
from omod_torch.ops.portable import PortableOperator
from omod_torch.ops.steps import ON_TENSORS
from omod_torch.runtime.problem import NO_PRIORS, bit_priors
from omod_torch.steps import faults, sites
from omod_torch.steps.lmmse import FullLmmse, ToneLmmse, WeightedGram
from omod_torch.steps.symbols import Denoiser, Gaussian

M, N, W = 5, 2, 4
STEP = 0.6
GRID = np.linspace(-9, 9, 6001)[:, None]


def close(found, expected, tolerance=1e-6):
    found, expected = np.ravel(np.asarray(found)), np.ravel(expected)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def pairs(x):
    return torch.tensor(np.stack((x.real, x.imag), -1))


def code_of(x, bits):
    half = 2 ** (bits - 1)
    return 2 * np.clip(np.floor(x / STEP), -half, half - 1) + 1


def mass(q, x, noise, bits):
    """P(q | x), before any flip."""
    low = np.where(q == 1 - 2**bits, -np.inf, (q - 1) * STEP / 2)
    high = np.where(q == 2**bits - 1, np.inf, (q + 1) * STEP / 2)
    return ndtr((high - x) / np.sqrt(noise)) - ndtr((low - x) / np.sqrt(noise))


def quadrature(q, p, v, bits, noise, rate=0.0, offset=0.0):
    """The integral, the mean and the variance of P(q | z) N(z; p, v)."""
    z = p + np.sqrt(v) * GRID
    right, other = (mass(code, z + offset, noise, bits) for code in (q, -q))
    density = ((1 - rate) * right + rate * other) * np.exp(-(GRID**2) / 2)
    mean = np.average(z, 0, density)
    total = density.sum(0) / np.exp(-(GRID**2) / 2).sum()
    return total, mean, np.average((z - mean) ** 2, 0, density)


def hardware(rate, offset, noise, shape):
    values = rate, offset, 1.0, noise, rate
    return faults.Faults(*[torch.tensor(x + np.zeros(shape)) for x in values])


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
@pytest.mark.parametrize(("rate", "offset"), [(0.0, 0.0), (0.05, 0.0), (0.0, 0.4), (0.9, -0.3)])
def test_the_likelihood_of_a_code_and_its_derivatives(bits, rate, offset):
    rng, noise = np.random.default_rng(bits), 0.05
    p, v = rng.normal(size=40), rng.uniform(0.05, 1, 40)
    q = code_of(p + offset + np.sqrt(v + noise) * rng.normal(size=40), bits)
    q = np.where(rng.random(40) < rate, -q, q)
    given = (
        ON_TENSORS,
        torch.tensor(p),
        torch.tensor(q),
        hardware(rate, offset, noise, 40),
        torch.tensor(np.sqrt(v + noise)),
        torch.tensor(STEP, dtype=torch.float64),
        2**bits - 1,
    )
    found = faults.statistics(*given)
    total, mean, variance = quadrature(q, p, v, bits, noise, rate, offset)
    more, less = (quadrature(q, p, v, bits, noise + d, rate, offset)[0] for d in (1e-6, -1e-6))
    right, other = ((mass(code, p + offset, v + noise, bits)) for code in (q, -q))
    close(faults.probability(*given), total)
    close(found.gradient, (mean - p) / v)
    close(found.curvature, (v - variance) / v**2)
    close(found.noise_score, np.log(more / less) / 2e-6)
    close(found.flips, rate * other / total)
    close(found.agreement, (right - other) / (right + other))


class Link:
    """One frame as an operator of the package, and as the real matrix `a`."""

    def __init__(self, kind, bits=1, noise=0.01):
        self.rng = rng = np.random.default_rng(0)
        h = rng.normal(size=(M, N, 1 if kind == "flat" else W, 2)) @ [1, 1j] * np.ones(W)
        h /= np.sqrt(np.mean(abs(h) ** 2))
        a = np.einsum("tw,mnw->mtnw", np.fft.ifft(np.eye(W), norm="ortho"), h).reshape(M * W, -1)
        self.a = np.kron(a.real, np.eye(2)) + np.kron(a.imag, [[0, -1], [1, 0]])
        self.s = rng.normal(size=2 * N * W)
        self.q = code_of(self.a @ self.s + rng.normal(size=2 * M * W) * noise**0.5, bits)
        q = torch.tensor(self.q).view(1, 1, M, W, 2)
        self.op = op = PortableOperator(q, pairs(h)[None], W, bits)
        op.step = op.step * STEP
        if kind == "written out":
            self.op = op.dense()
        elif kind == "flat":
            self.op = FlatOperator(q[0], pairs(h[..., :1])[None], op)

    def unknown(self, x):
        return torch.tensor(x).view(1, N, W, 2)

    def comparators(self, low, high):
        """Random values, one for each of the operator's comparators."""
        return torch.tensor(self.rng.uniform(low, high, (1, 1, self.op.antennas, 2)))

    def by_sample(self, x):
        """Such values, or `Samples`, as a vector."""
        if isinstance(x, Samples):
            return x.data.mT.flatten().numpy()
        return x[0, 0, :, None].expand(-1, self.op.subcarriers, 2).flatten().numpy()

    def site(self, eta):
        samples = torch.tensor(eta).view(1, self.op.antennas, -1, 2).mT
        return sites.LikelihoodSite(Samples(samples), self.unknown(self.a.T @ eta))

    def tilt(self, cavity, found, site=None, damping=0.0):
        site = site or self.site(0 * self.q)
        return sites.tilt(self.op, cavity, site, found, damping, False)


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", ["by tone", "written out", "flat"])
@pytest.mark.parametrize("factor", [0.0, 0.3, 1.0, 50.0])
def test_site_times_cavity_has_the_tilted_mean_at_any_precision(kind, bits, factor):
    link, noise = Link(kind, bits), 0.01
    variance, s = link.comparators(0.3, 1), link.s + 0.3 * link.rng.normal(size=len(link.s))
    found = hardware(0.02, 0.1, noise, (1, 1, M, 2))
    tilted = link.tilt(sites.Cavity(link.unknown(s), variance, 0 * variance), found)
    precision = factor * tilted.precision
    site = sites.likelihood_site(link.op, tilted, precision)

    p, v, eta = link.a @ s, link.by_sample(variance), link.by_sample(site.eta)
    mean = quadrature(link.q, p, v, bits, noise, 0.02, 0.1)[1]
    close(link.by_sample(tilted.mean), mean)
    close((p / v + eta) / (1 / v + link.by_sample(precision)), mean)
    close(site.matched, link.a.T @ eta)


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", ["by tone", "written out"])
def test_a_sites_precision_gives_the_tilted_variance(kind, bits):
    link, noise = Link(kind, bits), 0.01
    variance = link.comparators(0.3, 1)
    cavity = sites.Cavity(link.unknown(link.s), variance, 0 * variance)
    found = link.tilt(cavity, hardware(0.0, 0.0, noise, (1, 1, M, 2))).precision
    tilted = quadrature(link.q, link.a @ link.s, link.by_sample(variance), bits, noise)[2]
    expected = 1 / tilted.reshape(link.op.antennas, -1, 2).mean(1) - 1 / variance[0, 0].numpy()
    close(found, expected.mean(1).repeat(2) if kind == "by tone" else expected)


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("damping", [0.0, 0.3])
def test_the_old_site_is_divided_out_and_damps_the_new_one(bits, damping):
    link, noise = Link("written out", bits), 0.01
    variance, precision = link.comparators(0.3, 1), link.comparators(0.1, 2)
    v, old, z = link.by_sample(variance), link.by_sample(precision), link.a @ link.s
    p = z + 0.3 * link.rng.normal(size=len(z))
    eta = z * (1 / v + old) - p / v  # so that the cavity times the old site has the mean z
    cavity = sites.Cavity(link.unknown(link.s), variance, precision)
    tilted = link.tilt(cavity, hardware(0.0, 0.0, noise, (1, 1, M, 2)), link.site(eta), damping)
    site = sites.likelihood_site(link.op, tilted, tilted.precision)

    _, mean, spread = quadrature(link.q, p, v, bits, noise)
    close(tilted.precision, damping * old + (1 - damping) * (1 / spread - 1 / v))
    close(link.by_sample(site.eta), damping * eta + (1 - damping) * (mean / spread - p / v))


@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize(("locality", "damping"), [(1.0, 0.0), (0.0, 0.0), (0.7, 0.4)])
def test_the_priors_site_is_the_posterior_over_its_cavity(circular, locality, damping):
    rng, shape = np.random.default_rng(0), (2, N, W, 2)
    mean, r, old_mean = rng.normal(size=(3, *shape))
    v, old_variance = rng.uniform(0.5, 2, (2, *shape))
    v = v[..., :1] * np.ones(2) if circular else v
    ratio, active = rng.uniform(0.05, 0.9, shape), np.ones(shape)
    active[:, :, 0] = 0
    posterior, cavity, old = (
        Gaussian(torch.tensor(a), torch.tensor(b))
        for a, b in ((mean, ratio * v), (r, v), (old_mean, old_variance))
    )
    weights = sites.Damping(prior=damping, locality=locality)
    found = sites.prior_site(posterior, cavity, old, torch.tensor(active), weights, circular)

    own = ratio.mean(3, keepdims=True) if circular else ratio
    matched = v * (locality * own + (1 - locality) * ratio[:, :, 1:].mean((2, 3), keepdims=True))
    variance = 1 / (1 / matched - 1 / v)
    new = variance * (mean / matched - r / v), variance
    for ours, a, b in zip(found, new, (old_mean, old_variance), strict=True):
        close(ours[:, :, 1:], ((1 - damping) * a + damping * b)[:, :, 1:])


@pytest.mark.parametrize("informed", [False, True])
@pytest.mark.parametrize(
    "alphabet", [*map(omod.Constellation, (4, 16, 64)), *map(omod.Psk, (2, 8, 16))], ids=str
)
def test_the_symbols_posterior_is_a_sum_over_the_points(alphabet, informed):
    rng, width = np.random.default_rng(0), alphabet.bits_per_symbol
    labels = np.arange(2**width)[:, None] >> np.arange(width) & 1
    points = pairs(alphabet.from_bits(torch.tensor(labels), torch.complex128).numpy()).numpy()
    r, v = alphabet.bound * rng.normal(size=(2, N, W, 2)), rng.uniform(0.05, 3, (2, N, W, 2))
    llr = informed * rng.normal(size=(2, N, W, width))
    priors = bit_priors(torch.tensor(llr)) if informed else NO_PRIORS
    found = Denoiser(alphabet, priors)(Gaussian(torch.tensor(r), torch.tensor(v)))

    squares = (points - r[..., None, :]) ** 2 / v[..., None, :]
    weights = np.exp(llr @ labels.T - squares.sum(-1) / 2)
    weights /= weights.sum(-1, keepdims=True)
    close(found.mean, weights @ points)
    close(found.variance, weights @ points**2 - (weights @ points) ** 2)


def gaussian_posterior(link, precision, shape):
    """Random sites, with prior variances of this `shape`; the posterior's mean and covariance."""
    eta, m = link.rng.normal(size=2 * M * W), link.rng.normal(size=2 * N * W)
    w = (link.rng.uniform(0.2, 2, shape) * np.ones((N, W, 2))).ravel()
    covariance = np.linalg.inv(link.a.T * link.by_sample(precision) @ link.a + np.diag(1 / w))
    prior = Gaussian(link.unknown(m), link.unknown(w))
    return link.site(eta), prior, covariance @ (link.a.T @ eta + m / w), covariance


def check_cavity_of_s(found, prior, mean, variance):
    m, w = (x.flatten().numpy() for x in prior)
    expected = 1 / (1 / variance - 1 / w)
    close(found.variance, expected)
    close(found.mean, expected * (mean / variance - m / w))


@pytest.mark.parametrize(("kind", "shape"), [("written out", (N, W, 2)), ("flat", (N, 1, 1))])
def test_the_cavities_of_the_full_lmmse(kind, shape):
    link = Link(kind)
    precision = link.comparators(0.1, 3)
    site, prior, mean, covariance = gaussian_posterior(link, precision, shape)
    model, variance = FullLmmse(precision).with_precision(link.op, precision), covariance.diagonal()
    if kind == "flat":  # the parts share their variance
        variance = variance.reshape(-1, 2).mean(1).repeat(2)
    check_cavity_of_s(model.cavity_of_s(link.op, site, prior), prior, mean, variance)
    z = model.cavity_of_z(link.op, site, prior)
    close(z.s, mean)
    close(z.precision, precision)
    close(1 / (1 / z.variance + precision), (link.a @ covariance @ link.a.T).diagonal())


def test_the_cavities_of_the_lmmse_by_tone():
    link = Link("by tone")
    op, power, wanted = link.op, link.comparators(1, 2), link.comparators(0.1, 3)
    gram = WeightedGram.of(op, link.comparators(0.5, 2))
    model = ToneLmmse(gram, op.unit, power).with_precision(op, wanted)
    close((model.precision * power).sum(), (wanted * power).sum())
    site, prior, mean, covariance = gaussian_posterior(link, model.precision, (N, W, 1))
    check_cavity_of_s(model.cavity_of_s(op, site, prior), prior, mean, covariance.diagonal())

    z = model.cavity_of_z(op, site, prior)
    close(z.s, mean)
    variance, precision = (link.by_sample(x) for x in (z.variance, z.precision))
    ours, exact = 1 / (1 / variance + precision), (link.a @ covariance @ link.a.T).diagonal()
    close(ours @ precision, exact @ precision)  # only the sum is exact
    np.testing.assert_allclose(ours, exact.reshape(M, -1).mean(1).repeat(2 * W), rtol=0.5)
