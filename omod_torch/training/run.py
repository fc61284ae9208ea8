"""`omod.train`: from a model and a system to the best model."""

import dataclasses
import math
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from omod_torch.guards import fingerprint
from omod_torch.guards.arguments import construct, flag, integer, interval, keywords, path
from omod_torch.guards.environment import draws_on, is_first_process
from omod_torch.io import models
from omod_torch.io.files import without_home
from omod_torch.io.models.model_files import Source, to_bytes
from omod_torch.io.models.store import with_prior
from omod_torch.io.runs.folder import REPLACEMENT, begun, resume_advice
from omod_torch.link import Frames, System
from omod_torch.link.stored import for_training
from omod_torch.receivers.channel_prior import ChannelPrior
from omod_torch.runtime.mismatch import MismatchWarning
from omod_torch.simulation import Code, Csi, Scenario, protocol
from omod_torch.training import checks, selection, starting
from omod_torch.training.frames import Link, Recorded, narrowed, recorded
from omod_torch.training.settings import CHECKPOINT, MODEL, OPEN, SIZES, Settings, sized
from omod_torch.training.starting import Place
from omod_torch.unfolding import Network
from omod_torch.unfolding.envelope import Envelope, OutsideTrainingWarning

Model = TypeVar("Model", bound=nn.Module)
_CHECKED_PER_VALIDATED = 16  # 1,024 frames by default, which show 1 lost in 300 most of the time


def train(
    model: Model,
    system: System | Sequence[System] | Frames,
    *,
    snr_range: tuple[float, float] = (-12, 17),
    seed: int = 0,
    csi: Csi | Mapping[str, Any] | str = "perfect",
    code: Code | None = None,
    symbols_per_channel: int = 1,
    draws: str | None = "auto",
    teacher: str | nn.Module | None = None,
    init_from: Source | nn.Module | None = None,
    output_dir: Source | None = None,
    overwrite: bool = False,
    progress: bool = True,
    config: dict[str, Any] | None = None,
    **trainer: Any,
) -> Model:
    """Train `model` in place, from the weights that it has, on frames drawn from `system`.

    Returns it in evaluation mode, with the weights that validated best. `model.provenance` has
    their `step`, `score` (the mean log BER) and `lost_frames`, and whether the run has `finished`.

    Args:
        model: `omod.DIEM`, `omod.DeepAMP`, a loaded model, or a module of your own. An
            `omod.ChannelPrior` learns the system's channel, and `snr_range` is then a tap's.
        system: one link, or a list of links that take turns. Or recorded `omod.Frames`, of which
            the last fifth is held out for validation; they need only `q`, `h` and `noise_var`.
        teacher: a detector, or the name of one, whose decisions stand in for the symbols of
            recorded frames. Frames without `symbols` or `bits` get those of `ep`.
        snr_range: in dB; each frame draws its SNR from here.
        csi: `perfect`, `least_squares`, `estimated`, or a dict with the keys of `configs/csi`.
        code: a channel code, for the block error rate in validation.
        draws: `auto` lets a GPU make the random numbers; `cpu` gives the same frames everywhere.
        init_from: a shipped model's name, a model file or a model, whose weights are taken first.
            What does not fit is named, and left. Fine-tuning never ends with a worse validation.
        output_dir: for the model file, checkpoints and TensorBoard. The same call resumes from it.
            Without it nothing is written.
        overwrite: start afresh, and replace the results there once the new model exists.
        config: what is recorded of this run, and tells it from others; by default its arguments.
        trainer: the keys of `configs/trainer/default.yaml`. `loss` may be a function of
            `(result, frames)`, `optimizer` one of the parameters, `schedule` one of the optimizer.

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
    asked, seed = construct(Settings, "trainer", trainer), integer("seed", seed, 0)
    folder = None if output_dir is None else path("output_dir", output_dir)
    work = folder / REPLACEMENT if folder and (folder / REPLACEMENT).is_dir() else folder
    held = begun(None if overwrite else work)
    scenarios = _scenarios(model, system, teacher, csi, code, symbols_per_channel)
    snr_range = interval("snr_range", getattr(scenarios[0], "snr_range", snr_range))
    each = [sized(asked, model, scenario, held.get("trainer", {})) for scenario in scenarios]
    for scenario, settings in zip(scenarios, each, strict=True):
        checks.check(model, scenario, settings)
    draws, settings = draws_on(each[0].device, draws, held), each[0]
    scenarios = [dataclasses.replace(scenario, draws=draws) for scenario in scenarios]
    stored = [x for x in (work / CHECKPOINT, work / MODEL) if x.exists()] if work and held else []
    if source := [*stored, init_from][0]:
        starting.take_revision(model, source)
    stated = {"snr_range": snr_range, "seed": seed, "trainer": vars(settings)}
    config = config or _described(model, scenarios, stated, init_from, folder)
    links, seen = _links(model, scenarios, each, init_from, held)
    config = config | {"trainer": _as_chosen(config, asked, each), "draws": draws}
    config |= {"rows_seen": seen} if seen else {}
    place = Place.choose(folder, config, overwrite) if folder else None
    try:
        _Run(model, links, snr_range, seed, settings, place, progress).go(init_from, config)
    except KeyboardInterrupt:
        print("Stopped.", resume_advice(folder, overwrite) if folder else "", file=sys.stderr)
        raise
    return given.eval()


def _as_chosen(config: dict[str, Any], asked: Settings, each: list[Settings]) -> dict[str, Any]:
    """The config's `trainer`, with what was chosen for it. Several links have their own sizes."""
    stated = config.get("trainer", {})
    unset = [key for key in OPEN if stated.get(key) in (None, "auto")]
    chosen = {key: getattr(asked if each[1:] and key in SIZES else each[0], key) for key in unset}
    return stated | fingerprint.describe(chosen)


def _scenarios(model: nn.Module, given: Any, teacher: Any, *more: Any) -> list[Scenario]:
    if isinstance(given, Frames):
        if more != ("perfect", None, 1):
            raise ValueError("csi, code and symbols_per_channel are for a System, not for frames")
        return [recorded(given, model, teacher)]
    if teacher is not None:
        raise ValueError("teacher is for recorded frames: a System knows what was sent")
    systems = given if isinstance(given, list | tuple) and given else [given]
    return [with_prior(Scenario.of(system, *more)) for system in systems]


def _links(
    model: nn.Module, scenarios: list[Scenario], each: list[Settings], init_from: Any, held: Any
) -> tuple[list[Link], list[Any]]:
    """What is trained on, and all rows of channel files that the model will then have seen."""
    before = [models.provenance(model), init_from and starting.stored_form(init_from).description]
    seen = [rows for x in filter(None, before) for rows in x.get("config", {}).get("rows_seen", ())]
    links = []
    for scenario, settings in zip(scenarios, each, strict=True):
        channel, rows = for_training(scenario.system.channel, hold_out=True)
        if held and not all(own in held.get("rows_seen", ()) for own in rows):
            channel, rows = for_training(scenario.system.channel, hold_out=False)  # as it began
        scenario = scenario.with_system(channel=channel) if rows else scenario
        # This finds a link that cannot be drawn, and imports what it needs before a worker forks.
        narrowed(scenario, settings.subcarriers).draw(1, 0.0, torch.Generator())
        count = len(scenario.held_out.h) if isinstance(scenario, Recorded) else None
        links.append(Link(scenario, settings.batch_size, count or settings.validation_frames))
        seen += [own for own in rows if own not in seen]
    return links, seen


@dataclasses.dataclass
class _Run:
    """One call of `train`, with its arguments checked. Only the first process writes."""

    model: nn.Module
    links: list[Link]
    snr_range: tuple[float, float]
    seed: int
    settings: Settings
    place: Place | None
    progress: bool

    def go(self, init_from: Source | nn.Module | None, config: dict[str, Any]) -> None:
        model, settings, place = self.model, self.settings, self.place
        first = not settings.parallel or is_first_process()
        system = self.links[0].scenario.system
        is_recorded = isinstance(self.links[0].scenario, Recorded)
        tuning = is_recorded or init_from is not None or models.provenance(model).get("loaded")
        tuning = bool(tuning and not settings.grow)
        models.thaw(model)
        taken = 0 if init_from is None else starting.take_weights(model, init_from)
        if isinstance(model, Network):
            model.suit(system)
            if not settings.learn_thresholds:
                starting.forget_level(model, system)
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
                from omod_torch.training import engine

                engine.check(settings, place.folder if place else None)
            if place and first:
                stack.enter_context(place.held(config | {"progress": self.progress}))
            _record_links(model, config, [x.scenario for x in self.links], self.snr_range)
            if place and place.finished:
                return _take_finished(model, place)
            if place and place.resumes and first:
                print(f"Resuming from {place.work / CHECKPOINT}")
            with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.enable_grad():
                for expected in (OutsideTrainingWarning, MismatchWarning):
                    warnings.simplefilter("ignore", expected)  # validation goes there on purpose
                best, step, finished, device = self._fit(first_depth, frozen_rows, tuning)
                self._finish(best, device, first)
            models.provenance(model)["finished"] = finished
            cut = None if finished else f"Training stopped at step {step} of {settings.max_steps}."
            if place and first:
                place.save(models.stored(model), cut)
        if first:
            _tell(models.provenance(model), place, cut, self.progress)

    def _fit(self, *start: Any) -> Any:
        """Run Lightning's loop, and return its `Outcome`."""
        from omod_torch.training import detector, engine, prior

        model, place = self.model, self.place
        task: Any = detector.DetectorTraining
        task = prior.PriorTraining if isinstance(model, ChannelPrior) else task
        task = detector.ThresholdTraining if self.settings.learn_thresholds else task
        module = task(model, self.links, self.settings, (self.snr_range, self.seed, *start))
        folder, resumes = (place.work, place.resumes) if place else (None, False)
        try:
            return engine.fit(module, folder, resumes, self.progress)
        finally:
            if isinstance(model, Network):
                model.depth = model.layers

    def _finish(self, best: dict[str, Any], device: torch.device, check: bool) -> None:
        """Give the model its best weights and the scale of its LLRs, and look for lost frames."""
        from omod_torch.training.selection import calibrate

        model, record = self.model.to(device).eval(), models.provenance(self.model)
        model.load_state_dict(best["weights"])
        record.update(step=best["step"], score=best["score"][1], lost_frames=None)
        level = protocol.learned_level(model)
        uncoded = [dataclasses.replace(x.scenario, code=None).at_level(level) for x in self.links]
        links = [Link(own, *x[1:]) for own, x in zip(uncoded, self.links, strict=True)]
        scenario, _, validated = links[0]
        if isinstance(model, Network) and model.soft_output and not getattr(scenario, "taught", 0):
            calibrate(model, links, self.seed)
        frames = self.settings.check_frames
        frames = _CHECKED_PER_VALIDATED * validated if frames is None else frames
        if frames and check and not isinstance(model, ChannelPrior) and type(scenario) is Scenario:
            given = scenario, self.snr_range[1], frames, self.seed, device
            record["lost_frames"] = selection.lost_frames(model, *given)
        if isinstance(model, Network):
            model.rearm()


def _record_links(
    model: nn.Module, config: dict[str, Any], scenarios: list[Scenario], snrs: tuple[float, float]
) -> None:
    """Note on `model` what it is trained for. Its file is for sharing, so it names no logger."""
    record, systems = models.provenance(model), [scenario.system for scenario in scenarios]
    shared = config | {"trainer": config["trainer"] | {"logger": None}}
    record.update(config=without_home(shared), shipped=False)
    if "qam" in keywords(type(model)):
        record.setdefault("structure", {}).setdefault("qam", scenarios[0].detector_options()["qam"])
    if isinstance(model, Network) and not (model.envelope and isinstance(scenarios[0], Recorded)):
        gain, loads = systems[0].channel.gain, sorted({x.users / x.antennas for x in systems})
        shifts = [10 * math.log10(system.channel.gain / gain) for system in systems]
        span = snrs[0] + min(shifts), snrs[1] + max(shifts)
        load = (loads[0], loads[-1]) if loads[1:] else loads[0]
        model.envelope = Envelope(span, gain, load, systems[0].adc_bits)


def _first_depth(model: nn.Module, settings: Settings, taken: int) -> int:
    if not settings.grow:
        return 0
    if not isinstance(model, Network):
        raise TypeError("trainer.grow needs a network made with omod_torch.unfolding")
    depth = min(taken + 1, model.layers)
    if (steps := settings.grow * (model.layers - depth)) >= settings.max_steps:
        cause = f"With trainer.grow={settings.grow} the last layer joins at step {steps}"
        raise ValueError(f"{cause}: raise trainer.max_steps beyond that, or lower trainer.grow")
    return depth


def _described(
    model: nn.Module, scenarios: list[Scenario], stated: Any, init_from: Any, folder: Path | None
) -> dict[str, Any]:
    """The config of a run from Python.

    Weights that were loaded or trained are part of it; a new model's may be random, and are not.
    A model that this folder's own run has changed still counts as what it was at the start.
    """
    record = models.provenance(model)
    if folder is None or record.get("folder") != str(folder.resolve()):
        record["start"] = fingerprint.weights_digest(model) if "config" in record else None
        record["folder"] = folder and str(folder.resolve())
    source = models.read(init_from) if isinstance(init_from, str | os.PathLike) else init_from
    callbacks = [type(x) for x in stated["trainer"]["callbacks"]]
    trainer = stated["trainer"] | {"logger": None, "callbacks": callbacks}
    structure = models.stored(model).description["structure"]
    arguments = {key: value for key, value in structure.items() if key != "qam"}
    config: Any = {"model": {"class": type(model), **arguments, "weights": record["start"]}}
    config |= {"init_from": source and fingerprint.digest(source), **vars(scenarios[0])}
    config |= {"systems": [x.system for x in scenarios]} if scenarios[1:] else {}
    return fingerprint.describe(config | stated | {"trainer": trainer})


def _take_finished(model: nn.Module, place: Place) -> None:
    """Make `model` what the folder's run left."""
    work, record = place.work, models.provenance(model)
    print(f"{place.folder / MODEL} is already trained with this config; overwrite=true redoes it.")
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
