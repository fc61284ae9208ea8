"""`omod.train`: from a model and a system to the best model."""

import dataclasses
import importlib
import sys
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import nn

from omod_torch.guards.arguments import construct, flag, integer, interval, keywords, path
from omod_torch.guards.environment import import_matplotlib
from omod_torch.guards.processes import draws_on, is_first_process
from omod_torch.io import models
from omod_torch.io.models.model_files import Source, to_bytes
from omod_torch.io.models.receiver import with_prior
from omod_torch.io.runs import identity
from omod_torch.io.runs.folder import begun, resume_advice
from omod_torch.io.runs.replacing import REPLACEMENT
from omod_torch.link import System
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.runtime.mismatch import MismatchWarning
from omod_torch.simulation import protocol
from omod_torch.simulation.scenario import Code, Csi, Scenario
from omod_torch.training import checks, selection, starting
from omod_torch.training.frames import narrowed
from omod_torch.training.place import Place
from omod_torch.training.settings import CHECKPOINT, MODEL, Settings
from omod_torch.training.sizes import OPEN, sized
from omod_torch.unfolding.envelope import Envelope, OutsideTrainingWarning
from omod_torch.unfolding.network import Network

if TYPE_CHECKING:
    from omod_torch.training.engine import Outcome

Model = TypeVar("Model", bound=nn.Module)
_CHECKED_PER_VALIDATED = 16  # 1,024 frames by default, which show 1 lost in 300 most of the time


def train(
    model: Model,
    system: System,
    *,
    snr_range: tuple[float, float] = (-12, 17),
    seed: int = 0,
    csi: Csi | Mapping[str, Any] | str = "perfect",
    code: Code | None = None,
    symbols_per_channel: int = 1,
    draws: str | None = "auto",
    init_from: Source | nn.Module | None = None,
    output_dir: Source | None = None,
    overwrite: bool = False,
    progress: bool = True,
    config: dict[str, Any] | None = None,
    **trainer: Any,
) -> Model:
    """Train `model` in place, from the weights that it has, on frames drawn from `system`.

    Returns the same module in evaluation mode, with the weights that validated best.
    `model.provenance` then holds their `step`, their `score` (the mean logarithm of the validation
    BER), what the last check found as `lost_frames`, and as `finished` whether the run came to
    its end. It did not if a callback other than `EarlyStopping` stopped it.

    Args:
        model: `omod.DIEM`, `omod.DeepAMP`, a loaded model, or a module of your own. An
            `omod.ChannelPrior` learns the system's channel, and `snr_range` is then a tap's.
        snr_range: in dB; each frame draws its SNR from here.
        csi: `perfect`, `least_squares`, `estimated`, or a dict with the keys of `configs/csi`.
        code: a channel code, for the block error rate in validation.
        draws: `auto` lets a GPU make the random numbers; `cpu` gives the same frames everywhere.
        init_from: a shipped model's name, a model file or a model, whose weights are taken first.
            It may have another number of layers.
        output_dir: for the model file, checkpoints and TensorBoard. The same call resumes from it.
            Without it nothing is written.
        overwrite: start afresh, and replace the results there once the new model exists.
        config: what is recorded of this run, and tells it from others; by default its arguments.
        trainer: the keys of `configs/trainer/default.yaml`, with its defaults, such as `max_steps`,
            `freeze` or `grow`. `loss` may be a function `(result, frames)`, `optimizer` a function
            of the parameters, and `callbacks` and `logger` are Lightning's.

    Examples:
        >>> import omod_torch as omod
        >>> short = {"max_steps": 2, "validation_frames": 2, "check_frames": 2, "progress": False}
        >>> model = omod.train(omod.DIEM(qam=16, layers=2), omod.System(32, 2, 64, 16), **short)
        >>> model.provenance["finished"]
        True
    """
    given, model = model, checks.to_train(model)
    checks.check_types(init_from, config)
    overwrite, progress = flag("overwrite", overwrite), flag("progress", progress)
    settings = construct(Settings, "trainer", trainer)
    scenario = with_prior(Scenario.of(system, csi, code, symbols_per_channel))
    snr_range, seed = interval("snr_range", snr_range), integer("seed", seed, 0)
    folder = None if output_dir is None else path("output_dir", output_dir)
    work = folder / REPLACEMENT if folder and (folder / REPLACEMENT).is_dir() else folder
    held = begun(None if overwrite else work)
    settings = sized(settings, model, scenario, held.get("trainer", {}))
    checks.check(model, scenario, settings)
    scenario = dataclasses.replace(scenario, draws=draws_on(settings.device, draws, held))
    if work and not overwrite:
        starting.take_revision(model, work / CHECKPOINT, work / MODEL)
    if config is None:
        config = _described(model, scenario, snr_range, seed, settings, init_from, folder)
    asked = config.get("trainer", {})
    chosen = {key: getattr(settings, key) for key in OPEN if asked.get(key) in (None, "auto")}
    config = config | {"trainer": asked | identity.describe(chosen), "draws": scenario.draws}
    # This finds a link that cannot be drawn, and imports what it needs before any worker is forked.
    narrowed(scenario, settings.subcarriers).draw(1, 0.0, torch.Generator())
    place = Place.choose(folder, config, overwrite) if folder else None
    try:
        _Run(model, scenario, snr_range, seed, settings, place, progress).go(init_from, config)
    except KeyboardInterrupt:
        if folder:
            print(f"Stopped. {resume_advice(folder, overwrite)}", file=sys.stderr)
        raise
    return given.eval()


@dataclasses.dataclass
class _Run:
    """One call of `train`, with its arguments checked. Only the first process writes."""

    model: nn.Module
    scenario: Scenario
    snr_range: tuple[float, float]
    seed: int
    settings: Settings
    place: Place | None
    progress: bool

    def go(self, init_from: Source | nn.Module | None, config: dict[str, Any]) -> None:
        model, settings, place = self.model, self.settings, self.place
        first = not settings.parallel or is_first_process()
        models.thaw(model)
        taken = 0 if init_from is None else starting.take_weights(model, init_from)
        if isinstance(model, Network):
            model.suit(self.scenario.system)
            if not settings.learn_thresholds:
                starting.forget_level(model, self.scenario.system)
        with ExitStack() as stack:
            if (weights := next(model.parameters(), None)) is not None:
                stack.callback(model.to, weights.device)
            frozen_rows = stack.enter_context(starting.frozen(model, settings.freeze))
            if not (settings.learn_thresholds or any(p.requires_grad for p in model.parameters())):
                held = settings.freeze or getattr(model, "fixed", None)
                cause = "`freeze` and `fixed` leave none." if held else protocol.PROTOCOL
                raise TypeError(f"{type(model).__name__} has no parameters to train. {cause}")
            first_depth = _first_depth(model, settings, taken)
            to_bytes(models.stored(model))  # what cannot be saved is refused before the work
            if settings.callbacks or settings.logger:
                _engine().check(settings, place.folder if place else None)
            if place and first:
                stack.enter_context(place.held(config | {"progress": self.progress}))
            _record_link(model, config, self.scenario, self.snr_range)
            if place and place.finished:
                return _take_finished(model, place)
            if place and place.resumes and first:
                print(f"Resuming from {place.work / CHECKPOINT}")
            with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.enable_grad():
                for expected in (OutsideTrainingWarning, MismatchWarning):
                    warnings.simplefilter("ignore", expected)  # validation goes there on purpose
                best, step, finished, device = self._fit(first_depth, frozen_rows)
                _finish(
                    model.to(device),
                    best,
                    self.scenario,
                    self.snr_range,
                    settings,
                    self.seed,
                    first,
                )
            models.provenance(model)["finished"] = finished
            cut = None if finished else f"Training stopped at step {step} of {settings.max_steps}."
            if place and first:
                place.save(models.stored(model), cut)
        if first:
            _tell(models.provenance(model), place, cut, self.progress)

    def _fit(self, first_depth: int, frozen_rows: list[starting.FrozenRow]) -> "Outcome":
        """Run Lightning's loop."""
        model, place, engine = self.model, self.place, _engine()
        from omod_torch.training.detector import DetectorTraining
        from omod_torch.training.prior import PriorTraining
        from omod_torch.training.thresholds import ThresholdTraining

        task: Any = PriorTraining if isinstance(model, ChannelPrior) else DetectorTraining
        task = ThresholdTraining if self.settings.learn_thresholds else task
        module = task(
            model, self.scenario, self.snr_range, self.settings, self.seed, first_depth, frozen_rows
        )
        try:
            return engine.fit(module, place and place.work, place and place.resumes, self.progress)
        finally:
            if isinstance(model, Network):
                model.depth = model.layers


def _engine() -> Any:
    """Importing Lightning takes seconds, so mistakes come first."""
    import_matplotlib()  # Lightning does
    return importlib.import_module("omod_torch.training.engine")


def _record_link(
    model: nn.Module, config: dict[str, Any], scenario: Scenario, snr_range: tuple[float, float]
) -> None:
    """Note on `model` what it is trained for."""
    record, system = models.provenance(model), scenario.system
    record.update(config=config, shipped=False)
    if "qam" in keywords(type(model)):
        record.setdefault("structure", {}).setdefault("qam", scenario.detector_options()["qam"])
    if isinstance(model, Network):
        load = system.users / system.antennas
        model.envelope = Envelope(snr_range, system.channel.gain, load, system.adc_bits)


def _first_depth(model: nn.Module, settings: Settings, taken: int) -> int:
    if not settings.grow:
        return 0
    if not isinstance(model, Network):
        raise TypeError("trainer.grow needs a network made with omod_torch.unfolding")
    depth = min(taken + 1, model.layers)
    if (steps := settings.grow * (model.layers - depth)) >= settings.max_steps:
        raise ValueError(
            f"With trainer.grow={settings.grow} the last layer joins at step {steps}: raise "
            "trainer.max_steps beyond that, or lower trainer.grow"
        )
    return depth


def _described(
    model: nn.Module,
    scenario: Scenario,
    snr_range: tuple[float, float],
    seed: int,
    settings: Settings,
    init_from: Any,
    folder: Path | None,
) -> dict[str, Any]:
    """The config of a run from Python.

    Weights that were loaded or trained are part of it; a new model's may be random, and are not.
    A model that this folder's own run has changed still counts as what it was at the start.
    """
    record = models.provenance(model)
    if folder is None or record.get("folder") != str(folder.resolve()):
        record["start"] = identity.weights_digest(model) if "config" in record else None
        record["folder"] = folder and str(folder.resolve())
    source = (
        init_from
        if init_from is None or isinstance(init_from, nn.Module)
        else models.read(models.locate(init_from))
    )
    plain = dataclasses.replace(
        settings, logger=None, callbacks=[type(x) for x in settings.callbacks]
    )
    arguments = {
        k: v for k, v in models.stored(model).description["structure"].items() if k != "qam"
    }
    return identity.describe(
        {
            "model": {"class": type(model), **arguments, "weights": record["start"]},
            "init_from": source and identity.digest(source),
            **vars(scenario),
            "snr_range": snr_range,
            "seed": seed,
            "trainer": vars(plain),
        }
    )


def _finish(
    model: nn.Module,
    best: dict[str, Any],
    scenario: Scenario,
    snr_range: tuple[float, float],
    settings: Settings,
    seed: int,
    check: bool,
) -> None:
    from omod_torch.training.calibration import calibrate

    model.load_state_dict(best["weights"])
    device = next(model.eval().parameters()).device
    record, uncoded = models.provenance(model), dataclasses.replace(scenario, code=None)
    uncoded = uncoded.at_level(protocol.learned_level(model))
    record.update(step=best["step"], score=best["score"][1], lost_frames=None)
    if isinstance(model, Network) and model.soft_output:
        calibrate(model, uncoded, 4 * settings.validation_frames, seed)
    frames = settings.check_frames
    frames = _CHECKED_PER_VALIDATED * settings.validation_frames if frames is None else frames
    if frames and check and not isinstance(model, ChannelPrior):
        record["lost_frames"] = selection.lost_frames(
            model, uncoded, snr_range[1], frames, seed, device
        )
    if isinstance(model, Network):
        model.rearm()


def _take_finished(model: nn.Module, place: Place) -> None:
    """Make `model` what the folder's run left."""
    work, record = place.work, models.provenance(model)
    print(
        f"{place.folder / MODEL} is already trained with this config; overwrite=true trains it "
        "again."
    )
    starting.take_weights(model, work / MODEL)
    record["finished"] = True
    if (work / CHECKPOINT).exists():
        best = models.read_checkpoint(work / CHECKPOINT)[models.KEY]["best"]
        record.update(step=best["step"], score=best["score"][1])


def _tell(record: dict[str, Any], place: Place | None, cut: str | None, progress: bool) -> None:
    found = record["lost_frames"]
    if place:
        file = (place.work if cut else place.folder) / MODEL
        print(f"Wrote {file}: the best model, from step {record['step']}.")
    if cut and (place or progress):
        print(cut, resume_advice(place.folder, place.afresh) if place else "")
    if found and (place or progress):
        print(found)
    if found and found.lost > found.also_by_ep:
        warnings.warn(
            f"This model lost {found.lost - found.also_by_ep} of {found.frames} {found.unit} at "
            f"{found.snr_db:g} dB that 'ep' detects. If the link must be reliable there, train "
            "longer or with more layers, or lower model.hold_snr_db.",
            stacklevel=4,
        )
