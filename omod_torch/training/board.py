"""What the loggers get beside Lightning's scalars: the config, and TensorBoard's pictures."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from torch import nn
from torch.utils.tensorboard.summary import hparams

from omod_torch.guards.environment import GREEK, new_figure
from omod_torch.io.runs.folder import flatten
from omod_torch.simulation import Scenario, Tally, Trial
from omod_torch.training.settings import LOGS
from omod_torch.unfolding import Network


def default_logger(folder: Path, step: int) -> TensorBoardLogger:
    """TensorBoard hides what an interrupted run logged after `step`, where this one goes on."""
    return TensorBoardLogger(folder, "", LOGS, default_hp_metric=False, purge_step=step + 1)


def boards(loggers: Sequence[Any]) -> list[TensorBoardLogger]:
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]


@rank_zero_only
def describe(loggers: Sequence[Logger | Any], config: dict[str, Any]) -> None:
    """Log `config` as the hyperparameters.

    A run declares no columns to TensorBoard, which would show those alone for all runs.
    """
    plain = {
        key.replace(".", "/"): value if isinstance(value, int | float | str) else str(value)
        for key, value in flatten(config).items()
    }
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.hparams = config
            _, session, _ = hparams(plain, {})
            logger.experiment.file_writer.add_summary(session, 0)
        else:
            logger.log_hyperparams(config)


def show(loggers: Sequence[Any], pictures: dict[str, Any], step: int) -> None:
    for name, pixels in pictures.items():
        for logger in boards(loggers):
            logger.experiment.add_image(name, pixels, step, dataformats="HWC")


_MOST_POINTS = 4000


def plain_style() -> AbstractContextManager[Any]:
    """The user's style is for the paper's figures, and may need a LaTeX that this machine lacks."""
    import matplotlib.style

    return matplotlib.style.context("default")


def _panel(xlabel: str, ylabel: str, yscale: str = "linear") -> tuple[Any, Any]:
    figure = new_figure(5.2, 3.8)
    figure.set_layout_engine(None)
    figure.subplots_adjust(left=0.16, right=0.97, bottom=0.13, top=0.92)
    axes = figure.subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel, yscale=yscale)
    axes.grid(alpha=0.3)
    return figure, axes


def error_rates(snrs: Sequence[float], curves: dict[str, list[Tally]]) -> Any:
    figure, axes = _panel("SNR (dB)", "Bit error rate", "log")
    for name, tallies in curves.items():
        axes.plot(snrs, [t.ber or np.nan for t in tallies], marker="o", ms=4, label=name)
    bits = next(iter(curves.values()))[0].bits
    axes.set(xlim=(snrs[0] - 1, snrs[-1] + 1), ylim=(0.5 / bits, 0.6))
    axes.set_title(f"{bits} bits a point; points without errors are left out", fontsize=9)
    axes.legend()
    return figure


def of_model(
    model: nn.Module, scenario: Scenario, trials: dict[float, Trial]
) -> Iterator[tuple[str, Any]]:
    """Figures by name, from a batch at each of a few SNRs."""
    layered = isinstance(model, Network)
    traced = {"trace": True} if layered else {}
    results = {snr: scenario.detect(model, trial, **traced) for snr, trial in trials.items()}

    def on_data_tones(x: torch.Tensor) -> torch.Tensor:
        return scenario.on_data_tones(torch.view_as_real(x.to(torch.complex64))).cpu()

    snr = sorted(results)[len(results) // 2]
    soft = results[snr].trace.observed if layered else results[snr].estimate
    points = on_data_tones(soft).reshape(-1, 2)[:_MOST_POINTS]
    figure, axes = _panel("In phase", "Quadrature")
    edge = 1.35 * scenario.system.constellation.bound
    axes.plot(*points.T, ".", ms=2.5, alpha=0.4)
    axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal")
    axes.set_title(f"Before the slicer, at {snr:g} dB", fontsize=9)
    yield "constellation", figure
    if not isinstance(model, Network):
        return

    layers = np.arange(1, model.depth + 1)
    figure, axes = _panel("Layer", "Mean squared error", "log")
    for snr, result in results.items():
        error = on_data_tones(result.trace.iterates - trials[snr].frames.symbols.unsqueeze(-3))
        mse = 2 * error.square().movedim(-4, 0).flatten(1).mean(1)
        axes.plot(layers, mse.clamp_min(1e-6), marker="o", ms=3, label=f"{snr:g} dB")
    axes.locator_params("x", integer=True)
    axes.legend()
    yield "error_by_layer", figure

    if table := model.table():
        columns = min(len(table), 2 if len(table) <= 6 else 4)
        rows = -(-len(table) // columns)
        figure = new_figure(3.0 * columns, 2.1 * rows)
        for place, (name, values) in enumerate(table.items(), start=1):
            axes = figure.add_subplot(rows, columns, place)
            axes.plot(layers, values[: model.depth].float().cpu(), marker="o", ms=3)
            axes.set_title(GREEK.get(name, name), fontsize=10)
            axes.grid(alpha=0.3)
            axes.locator_params("x", integer=True)
        figure.supxlabel("Layer", fontsize=10)
        yield "parameters_by_layer", figure


def pixels(figure: Any) -> np.ndarray:
    """`[height, width, 3]` bytes."""
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())[..., :3].copy()
