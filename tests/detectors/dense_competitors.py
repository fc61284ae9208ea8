"""nML, GAMP, OBMNet and DeepHOTML, line by line, on one frame's dense real matrix.

Nothing here comes from the package, and nothing is made fast. A vector of unknowns is `[N, W, 2]`
flattened, and one of samples `[M, W, 2]`.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats


class Frame(NamedTuple):
    """y = ADC(H x + noise), where h has unit gain on the tones in use."""

    H: np.ndarray
    y: np.ndarray
    sigma: float
    low: np.ndarray
    high: np.ndarray
    """The ADC's thresholds on either side of each sample."""
    points: np.ndarray
    """The constellation."""
    sent: np.ndarray
    """`[N W]` which symbols lie on a data tone."""
    size: tuple

    @property
    def radius(self):
        return np.sqrt(self.sent.sum() * np.mean(abs(self.points) ** 2))


def real(x):
    return np.stack((x.real, x.imag), -1).ravel()


def complex_(x):
    return x[::2] + 1j * x[1::2]


def frame(q, h, noise_var, step, bits, points, tones):
    M, N, W = h.shape
    unit = np.sqrt(np.mean(abs(h[..., tones]) ** 2))
    inverse_dft = linalg.dft(W, scale="sqrtn").conj()
    A = np.einsum("tw,mnw->mtnw", inverse_dft, h * tones / unit).reshape(M * W, N * W)
    H = np.kron(A.real, np.eye(2)) + np.kron(A.imag, [[0, -1], [1, 0]])
    y, top = real(q), 2**bits - 1
    low = np.where(y == -top, -np.inf, (y - 1) * step / unit / 2)
    high = np.where(y == top, np.inf, (y + 1) * step / unit / 2)
    return Frame(H, y, np.sqrt(noise_var / 2) / unit, low, high, points, np.tile(tones, N), h.shape)


def likelihood(f, z, deviation):
    """ln P(y | z) of each sample, its derivative in z, and minus its second derivative."""
    a, b = (f.low - z) / deviation, (f.high - z) / deviation
    near, far = np.where(a + b > 0, -a, b), np.where(a + b > 0, -b, a)
    log_p = special.log_ndtr(near)
    log_p = log_p + np.log1p(-np.exp(special.log_ndtr(far) - log_p))
    at_a, at_b = (np.exp(stats.norm.logpdf(end) - log_p) for end in (a, b))
    g = at_a - at_b
    curve = g**2 - np.nan_to_num(a) * at_a + np.nan_to_num(b) * at_b
    return log_p, g / deviation, curve / deviation**2


def nearest_vectors(f, x, sets, count):
    """Of all vectors with an entry from each of the `sets`, the `count` nearest to x."""
    sets = [points if sent else [0] for points, sent in zip(sets, f.sent, strict=True)]
    vectors = [real(np.array(v)) for v in itertools.product(*sets)]
    return sorted(vectors, key=lambda s: linalg.norm(s - x))[:count]


def nml(f, kappa, tol, max_iterations, accelerated):
    x = z = f.radius * f.H.T @ f.y / linalg.norm(f.H.T @ f.y)
    t = 1.0
    for k in range(1, max_iterations + 1):  # noqa: B007
        old, x = x, z + kappa * f.H.T @ (f.sigma * likelihood(f, f.H @ z, f.sigma)[1])
        if linalg.norm(x) > f.radius:
            x = f.radius * x / linalg.norm(x)
        if linalg.norm(x - old) <= tol * linalg.norm(old):
            break
        before, t = t, (1 + np.sqrt(1 + 4 * t**2)) / 2
        z = x + accelerated * (before - 1) / t * (x - old)
    return f.radius * x / linalg.norm(x), k


def nml_second_stage(f, x, c, count):
    sets = [f.points[abs(x_k - f.points) / min(abs(x_k - f.points)) < c] for x_k in complex_(x)]
    vectors = nearest_vectors(f, x, sets, count)
    return max(vectors, key=lambda s: likelihood(f, f.H @ s, f.sigma)[0].sum())


def gamp(f, iterations, damping):
    """The last x, and each symbol's posterior over the points."""
    (_, N, W), squares = f.size, f.H**2
    if W > 1:  # the complex algorithm: a number's two parts share their variance
        squares = np.kron(squares[::2, ::2] + squares[1::2, ::2], np.full((2, 2), 0.5))
    points = np.stack((f.points.real, f.points.imag), 1)
    x = x_bar = np.zeros(2 * N * W)
    tau_x, s, tau_s, tau_p = np.tile(np.mean(points**2, 0), N * W), 0, 0, 0
    for k in range(iterations):
        d = damping if k else 0
        tau_p = (1 - d / 3) * squares @ tau_x + d / 3 * tau_p
        p = f.H @ x - tau_p * s
        _, new_s, new_tau_s = likelihood(f, p, np.sqrt(tau_p + f.sigma**2))
        s, tau_s = (1 - d) * new_s + d * s, (1 - d) * new_tau_s + d * tau_s
        x_bar = (1 - d) * x + d * x_bar
        tau_r = 1 / np.maximum(squares.T @ tau_s, 1e-9)
        r = x_bar + tau_r * (f.H.T @ s)
        misses = (r.reshape(-1, 1, 2) - points) ** 2 / tau_r.reshape(-1, 1, 2)
        posterior = special.softmax(-misses.sum(2) / 2, axis=1)
        x = (posterior @ points).ravel()
        tau_x = (posterior @ points**2).ravel() - x**2
    return x, posterior


def obmnet(f, alphas):
    G = np.diag(f.y) @ f.H
    x = np.zeros(G.shape[1])
    for alpha in alphas:
        x = x + alpha * G.T @ special.expit(-G @ x)
    return f.radius * x / linalg.norm(x)


def obmnet_second_stage(f, x, gamma, count):
    """For QAM."""
    levels = np.unique(f.points.real)
    thresholds, parts = (levels[1:] + levels[:-1]) / 2, []
    for x_i in x:
        b = thresholds[np.argmin(abs(x_i - thresholds))]
        nearest = levels[np.argmin(abs(x_i - levels))]
        parts.append([nearest] if abs(x_i - b) > gamma else [b - 1, b + 1])
    pairs = zip(parts[::2], parts[1::2], strict=True)
    sets = [[a + 1j * b for a in re for b in im] for re, im in pairs]
    vectors = nearest_vectors(f, x, sets, count)
    return min(vectors, key=lambda s: np.logaddexp(0, -1.702 * f.y * (f.H @ s) / f.sigma).sum())


def deep_hotml(f, table, sigma_0=0.5):
    """`table` is the exported one. The box of BPSK has no width."""
    M, N, W = f.size
    G = np.diag(f.y) @ f.H / (f.sigma + sigma_0)
    edge = np.tile([1, f.points.imag.max()], N * W)

    def each_sample(values):
        return np.repeat(np.reshape(values, (-1, 1, 2)), W, axis=1).ravel()

    signs = f.y.reshape(M, W, 2).mean(1).ravel()
    x = previous = np.clip(each_sample(signs @ table["w_0"] + table["b_0"]), -edge, edge)
    names = ("alpha", "beta", "gamma", "w", "b")
    for k, (alpha, beta, gamma, w, b) in enumerate(zip(*map(table.get, names), strict=True)):
        z = x + alpha * (x - previous)
        t = each_sample(w) * (G @ z) + each_sample(b)
        u = np.exp(stats.norm.logpdf(t) - special.log_ndtr(t))
        x, previous = np.clip(z + beta * N / M * G.T @ u + (k > 0) * gamma * x, -edge, edge), x
    return x
