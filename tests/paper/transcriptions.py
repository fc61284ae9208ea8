"""Algorithms 1 and 2 of the paper, line by line, with dense matrices in complex128.

Shao, Ma, Liu and Huang, "Accelerated and Deep Expectation Maximization for One-Bit MIMO-OFDM
Detection". The numbers in the comments are those of the lines in the paper's boxes. Nothing here
comes from the package, and nothing is made fast.

One frame is `q [M, W]` and `h [M, N, W]`. In an estimate `s [N, W]`, row n is the paper's s_n and
column w is its š_w.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats


def matrices(h):
    """The unitary DFT F, the diagonal matrices D[m][n], and each tone's channel H[w]."""
    F = linalg.dft(h.shape[2], scale="sqrtn")
    return F, [[np.diag(response) for response in row] for row in h], h.transpose(2, 0, 1)


def psi(x):
    """φ(x) / Φ(x)."""
    return np.exp(stats.norm.logpdf(x) - special.log_ndtr(x))


def fista(k):
    """α_k = (t_(k-1) - 1) / t_k, where t_0 = 1."""
    t = [1.0]
    for _ in range(k):
        t.append((1 + np.sqrt(1 + 4 * t[-1] ** 2)) / 2)
    return (t[k - 1] - 1) / t[k]


def omega(x, gamma, U):
    """Ω_γ, for a constellation whose largest level is U."""

    def part(theta):
        return sum(2 * special.expit(gamma * (theta - mu)) - 1 for mu in range(1 - U, U, 2))

    return part(x.real) + 1j * part(x.imag)


class Box(NamedTuple):
    """h(θ) is the indicator of [-U, U]ⁿ."""

    U: float

    def value(self, s):
        return 0.0

    def prox(self, x, weight):
        return np.clip(x.real, -self.U, self.U) + 1j * np.clip(x.imag, -self.U, self.U)

    def residual(self, g, s):
        """‖χ(g, s)‖, which is the least ‖g + v‖ for v in ∂h(s)."""
        g, theta = np.r_[g.real, g.imag], np.r_[s.real, s.imag]
        return linalg.norm(np.where((g * theta >= 0) | (abs(theta) < self.U), abs(g), 0))


class Gmap(NamedTuple):
    """h(θ) = λ ‖θ‖² / 2."""

    lam: float

    def value(self, s):
        return self.lam * linalg.norm(s) ** 2 / 2


def objective(q, h, sigma, penalty, s):
    """-log p(q | s) + h(s)."""
    F, D, _ = matrices(h)
    z = np.array([F.conj().T @ sum(D_m[n] @ s[n] for n in range(len(s))) for D_m in D])
    margins = np.r_[q.real * z.real, q.imag * z.imag] / sigma
    return -special.log_ndtr(margins).sum() + penalty.value(s)


def algorithm_1(q, h, sigma, penalty, eta, eps, alpha=fista, *, tol=5e-4, iterations=1000):
    """AIEM. Returns s^1, s^2, ... and the number of inner iterations of each.

    Args:
        eta: `[W]` the step sizes, which line 2 sets to 1 / σ_max(H_w)².
        eps: k -> ε_k.
        alpha: k -> α_k of line 19. Plain EM has 0 there.
    """
    (M, N, W), (F, D, H) = h.shape, matrices(h)
    iterates, inner = [], []
    s = np.zeros((N, W), complex)  # 1
    s_ex = s  # 2
    for k in range(iterations):  # 3
        z = [F.conj().T @ sum(D[m][n] @ s_ex[n] for n in range(N)) for m in range(M)]  # 4
        zeta = [  # 5
            sigma * q[m].real * psi(q[m].real * z[m].real / sigma)
            + 1j * sigma * q[m].imag * psi(q[m].imag * z[m].imag / sigma)
            for m in range(M)
        ]
        r = [z[m] + zeta[m] for m in range(M)]  # 6
        r_tilde = [F @ r[m] for m in range(M)]  # 7
        r_check = [np.array([r_tilde[m][w] for m in range(M)]) for w in range(W)]  # 8

        def gradient(w, x, r_check=r_check):
            return H[w].conj().T @ H[w] @ x - H[w].conj().T @ r_check[w]

        if isinstance(penalty, Gmap):  # the paper's closed form, in place of 9 to 17
            ridge, j = penalty.lam * sigma**2 * np.eye(N), 0
            x = [
                linalg.inv(H[w].conj().T @ H[w] + ridge) @ H[w].conj().T @ r_check[w]
                for w in range(W)
            ]
        else:
            x = x_ex = [s[:, w] for w in range(W)]  # 9
            for j in itertools.count(1):  # 10 and 14: j is the value that line 14 gives
                g = [gradient(w, x_ex[w]) for w in range(W)]  # 11
                new = [  # 12
                    penalty.prox(x_ex[w] - eta[w] * g[w], eta[w] * sigma**2) for w in range(W)
                ]
                x_ex, x = [new[w] + fista(j) * (new[w] - x[w]) for w in range(W)], new  # 13
                g_tilde = [gradient(w, x[w]) / sigma**2 for w in range(W)]  # 15
                e = [penalty.residual(g_tilde[w], x[w]) for w in range(W)]  # 16
                if sum(e[w] ** 2 for w in range(W)) <= eps(k + 1) ** 2:  # 17
                    break
        s, before = np.stack(x, axis=1), s  # 18
        s_ex = s + alpha(k + 1) * (s - before)  # 19
        iterates.append(s)
        inner.append(j)
        if linalg.norm(s - before) <= tol * linalg.norm(before):  # 20
            break
    return np.array(iterates), inner


def algorithm_2(q, h, sigma, U, alpha, beta, gamma, eta, psi=psi):
    """DIEM. Returns s^1, ..., s^K. `alpha[k]` is α_k, so that `alpha[0]` is never used."""
    (M, N, W), (F, D, H), K = h.shape, matrices(h), len(eta)
    alpha, iterates = [*alpha, 0.0], []
    s = s_ex = np.zeros((N, W), complex)  # 1
    for k in range(K):  # 2
        z = [F.conj().T @ sum(D[m][n] @ s[n] for n in range(N)) for m in range(M)]  # 3
        zeta = [  # 4
            (sigma + beta[k]) * q[m].real * psi(q[m].real * z[m].real / sigma)
            + 1j * (sigma + beta[k]) * q[m].imag * psi(q[m].imag * z[m].imag / sigma)
            for m in range(M)
        ]
        r = [z[m] + zeta[m] for m in range(M)]  # 5
        r_tilde = [F @ r[m] for m in range(M)]  # 6
        r_check = [np.array([r_tilde[m][w] for m in range(M)]) for w in range(W)]  # 7
        g = [H[w].conj().T @ H[w] @ s_ex[:, w] - H[w].conj().T @ r_check[w] for w in range(W)]  # 8
        x = [omega(s_ex[:, w] - eta[k] * g[w], gamma[k], U) for w in range(W)]  # 9
        s_ex = np.stack([x[w] + alpha[k + 1] * (x[w] - s[:, w]) for w in range(W)], axis=1)  # 10
        s = np.stack(x, axis=1)  # 11
        iterates.append(s)
    return np.array(iterates)


# Nothing below is in the paper. These are the additions of omod.DIEM at one bit.


def floored_psi(floor):
    """ADDITION, floor: φ(x) / (Φ(x) + floor). The paper's authors use 1e-10 in their code."""
    return lambda x: stats.norm.pdf(x) / (special.ndtr(x) + floor)


def antenna_weight(power, sigma):
    """ADDITION, weights: the likelihood's mean curvature, at an antenna of this signal power."""
    variance = sigma**2 + 0.02 * power
    return (2 / np.pi) / np.sqrt(1 + 0.78 * power / variance) / variance


def comparators(q, power, sigma):
    """ADDITION, comparators: what the mean of each one's signs shows, as three arrays `[M, 2]`.

    They are whether it works, its offset, and the variance that is left in that.
    """
    W, mean = q.shape[1], np.stack((q.real.mean(1), q.imag.mean(1)), axis=1)
    works = (1 - mean**2 >= 0.19) | (W < 16)
    raw, chance = np.sqrt(np.pi / 2) * mean * works, np.pi / (2 * W)
    prior = max(np.minimum(raw**2, 16 * chance + 0.05).mean() - 1.4 * chance, 0)
    share = np.maximum(prior / (prior + chance), 1 - 16 * chance / np.maximum(raw**2, 16 * chance))
    total = (power + sigma**2)[:, None]
    return works, share * raw * np.sqrt(total), share * chance * total


def eta_unit(G):
    """ADDITION, unit of η: 1 / (λ D) `[W, N]`, from the Gram matrices `G [W, N, N]`.

    D is their diagonal plus 1% of each user's mean. λ comes from five power steps on D⁻¹ G.
    """
    diagonal = np.array([np.diag(G_w).real for G_w in G])
    diagonal = diagonal + 0.01 * diagonal.mean(0)
    B = linalg.block_diag(*G) / diagonal.reshape(-1, 1)
    fourth = np.linalg.matrix_power(B, 4) @ np.ones(len(B))
    return linalg.norm(fourth) / linalg.norm(B @ fourth) / diagonal


def algorithm_2_with_additions(q, h, sigma, qam, hold_snr_db, alpha, beta, gamma, eta, floor):
    """`algorithm_2`, where each line that differs names the additions in it."""
    (M, N, W), (F, D, H), K = h.shape, matrices(h), len(eta)
    alpha, iterates, U = [*alpha, 0.0], [], round(np.sqrt(qam)) - 1
    power = (qam - 1) / 3 * (abs(h) ** 2).mean(2).sum(1)  # of each antenna's signal, per part

    # ADDITION, comparators: stuck ones are left out, and offsets enter ψ.
    works, offset, doubt = comparators(q, power, sigma)
    # ADDITION, weights: an antenna counts by its curvature, relative to an average one.
    weight = antenna_weight(power, sigma) / antenna_weight(power.mean(), sigma) * works.mean(1)
    G = [H[w].conj().T @ np.diag(weight) @ H[w] for w in range(W)]
    # ADDITION, held σ: no SNR exceeds `hold_snr_db`, at each comparator and in the mean.
    least = 10 ** (-hold_snr_db / 10)
    own_sigma = np.sqrt(np.maximum(sigma**2 + doubt, least * power[:, None]))
    sigma = np.sqrt(max(sigma**2, least * power.mean()))
    # ADDITION, units: β is in the signal's standard deviation, and η in 1 / (λ D).
    beta, eta = np.multiply(beta, np.sqrt(power.mean())), np.multiply.outer(eta, eta_unit(G))

    def pull(k, m, part, q, z):
        margin = q * (z + offset[m, part]) / own_sigma[m, part]
        return works[m, part] * sigma / own_sigma[m, part] * q * floored_psi(floor[k])(margin)

    s = s_ex = np.zeros((N, W), complex)  # 1
    for k in range(K):  # 2
        z = [F.conj().T @ sum(D[m][n] @ s[n] for n in range(N)) for m in range(M)]  # 3
        zeta = [  # 4, ADDITIONS: floor, held σ, comparators, unit of β
            (sigma + beta[k]) * pull(k, m, 0, q[m].real, z[m].real)
            + 1j * (sigma + beta[k]) * pull(k, m, 1, q[m].imag, z[m].imag)
            for m in range(M)
        ]
        r = [weight[m] * z[m] + zeta[m] for m in range(M)]  # 5, ADDITION: weights
        r_tilde = [F @ r[m] for m in range(M)]  # 6
        r_check = [np.array([r_tilde[m][w] for m in range(M)]) for w in range(W)]  # 7
        g = [  # 8, ADDITION: weights
            G[w] @ s_ex[:, w] - H[w].conj().T @ r_check[w] for w in range(W)
        ]
        x = [  # 9, ADDITION: unit of η
            omega(s_ex[:, w] - eta[k, w] * g[w], gamma[k], U) for w in range(W)
        ]
        s_ex = np.stack([x[w] + alpha[k + 1] * (x[w] - s[:, w]) for w in range(W)], axis=1)  # 10
        s = np.stack(x, axis=1)  # 11
        iterates.append(s)
    return np.array(iterates)
