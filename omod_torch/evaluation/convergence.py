"""The paper's convergence study: PG, EM and AEM on one small problem, against their bounds."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from omod_torch.detectors.regression import quantized_regression
from omod_torch.evaluation import canvas, plots
from omod_torch.evaluation.points import Row, write_csv
from omod_torch.guards import new_figure, require_memory
from omod_torch.guards.arguments import integer, number, series, whole_fields
from omod_torch.link import stream
from omod_torch.steps.priors import GaussianPrior


@dataclass(frozen=True)
class Convergence:
    """`configs/study/convergence.yaml` explains each setting. The penalty is ‖θ‖² / 2."""

    m: int
    n: int
    gap_snr_db: float
    iterations: int
    snr_db: list[float]
    epsilon: float
    max_iterations: int
    seed: int

    def __post_init__(self) -> None:
        whole_fields(self, n=1, m=integer("n", self.n), iterations=1, max_iterations=1, seed=0)
        number("epsilon", self.epsilon, 0, above=True)
        number("gap_snr_db", self.gap_snr_db)
        if not series("convergence.snr_db", self.snr_db):
            raise ValueError("convergence.snr_db must list one or more values")
        longest = max(self.iterations, self.max_iterations)
        need = 32 * self.n * self.m + (16 * self.n + 2000) * longest
        require_memory(need, "The study", "Lower convergence.m, n, iterations or max_iterations.")

    def _instance(self, snr_db: float) -> tuple[Tensor, Tensor, float, Tensor]:
        """y, A, σ and the start. Only the noise's size depends on the SNR, n / σ²."""
        generator = stream("other", self.seed, 0)
        draw = partial(torch.randn, generator=generator, dtype=torch.float64)
        a, theta, noise, start = draw(self.m, self.n), draw(self.n), draw(self.m), draw(self.n)
        sigma = math.sqrt(self.n) * 10 ** (-number("snr_db", snr_db) / 20)
        return (a @ theta + sigma * noise).sign(), a, sigma, start

    def _solve(self, snr_db: float, method: str, iterations: int, tol: float = 0.0) -> Any:
        y, a, sigma, start = self._instance(snr_db)
        options: Any = {"start": start, "tol": tol, "max_iterations": iterations, "trace": True}
        return quantized_regression(y, a, sigma, GaussianPrior(), method, **options)

    def gaps(self) -> list[Row]:
        """F(θ_k) - F(θ*), with the upper bounds of Propositions 1, 2 and 4."""
        _, a, sigma, start = self._instance(snr := self.gap_snr_db)
        best = self._solve(snr, "em", self.max_iterations, 1e-14)
        plain = float(torch.linalg.matrix_norm(a, 2) * (start - best.estimate).norm() / sigma) ** 2
        weighted, rows = float((a @ (start - best.estimate)).norm() / sigma) ** 2, []
        for method in ("pg", "em", "aem"):
            objective = self._solve(snr, method, self.iterations).trace.objective
            for k, gap in enumerate((objective - best.trace.objective.min()).tolist(), start=1):
                bound = {"pg": plain / k, "em": weighted / k, "aem": 2 * weighted / (k + 1) ** 2}
                row = {"method": method, "iteration": k, "gap": gap}
                rows.append(row | {"upper_bound": bound[method]})
        return rows

    def counts(self) -> list[Row]:
        """Iterations until ‖θ_k - θ*‖ <= epsilon, with the lower bounds of Proposition 3(b)."""
        rows, most = [], self.max_iterations
        for snr in self.snr_db:
            _, a, sigma, start = self._instance(snr)
            best = self._solve(snr, "aem", most, 1e-10).estimate
            singular = (torch.linalg.svdvals(a) / sigma).tolist()
            for method, value in (("pg", singular[0]), ("em", singular[-1])):
                iterates = self._solve(snr, method, most, 1e-3 * self.epsilon**2).iterates
                if not len(close := ((iterates - best).norm(dim=-1) <= self.epsilon).nonzero()):
                    raise ValueError(f"{method} is not near at {snr} dB: raise max_iterations")
                distance = float((best - start).norm()) - self.epsilon
                bound = value**2 * distance / (float(start.norm()) + value * math.sqrt(self.m))
                row = {"method": method, "snr_db": snr, "iterations": int(close[0]) + 1}
                rows.append(row | {"lower_bound": bound})
        return rows

    def write(self, folder: Path, style: plots.Style) -> list[Row]:
        """Write both tables and the figure; return the iteration counts."""
        gaps, counts = self.gaps(), self.counts()
        write_csv(gaps, folder / "gaps.csv")
        write_csv(counts, folder / "iteration_counts.csv")
        paths = style.paths(folder / "convergence")
        canvas.render(lambda: self._figure(gaps, counts, style), paths, style.style, style.width)
        return counts

    def _figure(self, gaps: list[Row], counts: list[Row], style: plots.Style) -> Any:
        width = style.width or 9.6
        figure = new_figure(width, style.height or max(2.2, 0.44 * width))
        left, right = figure.subplots(1, 2)
        for axes, rows, side in ((left, gaps, "upper"), (right, counts, "lower")):
            for k, method in enumerate(dict.fromkeys(row["method"] for row in rows)):
                own = [row.values() for row in rows if row["method"] == method]
                _, x, y, bound = zip(*own, strict=True)
                look = {"color": f"C{k}", "marker": "os^"[k], "markevery": 1 + len(x) // 10}
                shown = [gap if gap > 1e-12 else math.nan for gap in y]  # the rest is rounding
                axes.semilogy(x, shown, **look, mfc="none", label=method.upper())
                label = f"{method.upper()}, {side} bound"
                axes.semilogy(x, bound, "--", **look, mfc="none", label=label)
            axes.legend()
        left.set(xlabel="Iteration", ylabel=f"Objective gap at {self.gap_snr_db:g} dB")
        right.set(xlabel="SNR (dB)", ylabel=f"Iterations to within {self.epsilon:g}")
        title = f"One problem with (m, n) = ({self.m}, {self.n})"
        words = title if style.title is None else str(style.title)
        canvas.fit(figure.suptitle("", fontsize="medium"), words, width - 0.2)
        return figure
