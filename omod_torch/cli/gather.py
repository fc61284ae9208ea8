"""`gather.py` and `omod-gather`: one table, figures and a bundle from the jobs of a multirun."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore

import omod_torch
from omod_torch.cli import config as configs
from omod_torch.cli import keys
from omod_torch.cli.errors import short_errors
from omod_torch.cli.gathering import trained
from omod_torch.cli.gathering.jobs import Job, differing, read_jobs, swept, without
from omod_torch.cli.gathering.trained import write_bundle
from omod_torch.cli.values import new_parser, quoted
from omod_torch.evaluation import outputs
from omod_torch.evaluation.report import Part, Report, join
from omod_torch.evaluation.run import RESULTS
from omod_torch.io import models
from omod_torch.io.files import resource_folder
from omod_torch.io.runs import manifest
from omod_torch.io.runs.record import shareable

_SHOWN = ("compare", "snr_at", "plots")  # the keys that change no count


def gather(
    sweep: Path,
    overrides: Sequence[str] = (),
    bundle: Path | None = None,
    bundled: Sequence[str] | None = None,
    overwrite: bool = False,
    classes: Sequence[str] = (),
) -> None:
    """Write `sweep/gathered`. The `overrides` are added to those of the last gathering.

    Of the `_target_`s that the folder names, only this package's and the `classes` are run.
    """
    jobs, left_out = read_jobs(sweep)
    held, folder = manifest.read(sweep), sweep / manifest.GATHERED
    classes = [*classes, *re.findall(r"_target_[=:]\W*([\w.]+)", " ".join(overrides))]
    before = [x for x in held.get("gathered_with", ()) if _root(x) in keys.keys("evaluate")]
    overrides = [*([] if overwrite else before), *overrides]
    overrides = list({word.partition("=")[0]: word for word in overrides}.values())
    if bundled and not bundle:
        raise ValueError("--jobs chooses the models of a bundle: add --bundle FILE")
    if "trainer" in jobs[0].config:
        study = held.get("study", {"labels": {}, "settings": {}})
        config = _config(_for_models(jobs) | study["settings"], overrides)
        config["overwrite"] |= overwrite
        _check_targets([config, [trained.needed(job) for job in jobs]], classes)
        if bundle:
            write_bundle(jobs, bundle, bundled, left_out, overwrite)
        parts = _evaluated(sweep, jobs, study, config, bundle)
    else:
        if bundle or any(_root(word) not in _SHOWN for word in overrides):
            raise ValueError(f"An evaluation sweep takes no --bundle, and only {', '.join(_SHOWN)}")
        own = {key: jobs[0].config[key] for key in _SHOWN if jobs[0].config.get(key)}
        own["plots"] = without(own.get("plots", {}), ("formats",))
        config, parts = _config(own, overrides), _collected(jobs)
    whole, wanted = join(parts), outputs.Wanted.of(config)
    outputs.write(whole, folder / "sweep.csv", wanted)
    with manifest.editing(sweep) as held:
        held["gathered_with"] = [shareable(x) for x in overrides if _root(x) != "overwrite"]
    table = None if "trainer" in jobs[0].config else whole  # evaluating has printed it
    if said := "\n\n".join(map(str, filter(None, (table, outputs.summary(whole, wanted))))):
        print(said)
    print(f"Wrote {folder / 'sweep.csv'}, and the comparisons, tables and figures beside it.")


def targets(value: Any) -> list[str]:
    """Every `_target_` within `value`."""
    own = [str(value["_target_"])] if isinstance(value, dict) and "_target_" in value else []
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return own + [name for item in items for name in targets(item)]


def _check_targets(value: Any, classes: Sequence[str]) -> None:
    """Those of this package's configs are safe, and so are the classes that it exports."""
    files = resource_folder("configs").glob("*/*.yaml")
    ours = targets([yaml.safe_load(file.read_bytes()) for file in files])
    ours += [f"omod_torch.{name}" for name in omod_torch.__all__ if name[0].isupper()]
    if others := sorted(set(targets(value)) - {*ours, *classes}):
        text = f"This sweep's configs name {others[0]}, which would be run."
        raise ValueError(f"{text} If you trust it, add --class {others[0]}")


def _root(override: str) -> str:
    return override.lstrip("+~").partition("=")[0].partition(".")[0]


def _for_models(jobs: Sequence[Job]) -> configs.Config:
    """No baselines, and every 5 dB of the jobs' training ranges."""
    ends = [end for job in jobs for end in job.config["snr_range"]]
    snrs = list(range(5 * math.ceil(min(ends) / 5), math.floor(max(ends)) + 1, 5))
    return {"detectors": [], "snr_db": snrs or [min(ends)]}


def _config(settings: configs.Config, overrides: Sequence[str]) -> configs.Config:
    """An evaluation's config: the defaults, then `settings`, and then the user's `overrides`."""
    if wrong := [x for x in overrides if _root(x) in (*trained.LINK, "experiment")]:
        raise ValueError(f"Each model is evaluated on the link it was trained on: drop {wrong[0]}")
    if wrong := [x for x in overrides if _root(x) in ("output_dir", "convergence", "snr_range")]:
        raise ValueError(f"{wrong[0]} would have no effect on a gathering: drop it")
    own = {key: settings[key] for key in keys.keys("evaluate") if key in settings}
    ConfigStore.instance().store("gathering", {"defaults": ["evaluate", "_self_"]} | own)
    with hydra.initialize_config_dir(str(resource_folder("configs")), version_base="1.3"):
        cfg = hydra.compose("gathering", [quoted(word) for word in overrides])
    return keys.to_store(cfg, configs.resolve(cfg, "evaluate")[0])


def _collected(jobs: Sequence[Job]) -> list[Part]:
    parts = []
    for job, named, columns in zip(jobs, swept(jobs), differing(jobs), strict=True):
        report = Report.from_csv(job.folder / RESULTS)
        for row in report.rows:
            row |= {"job": job.name} | without(columns, list(row))
        parts.append(Part(report, named))
    return parts


def _evaluated(
    sweep: Path, jobs: list[Job], study: dict[str, Any], config: configs.Config, bundle: Path | None
) -> list[Part]:
    links, folder = trained.by_link(jobs, study["labels"]), sweep / manifest.GATHERED
    if config["compare"] is not None:
        config["compare"] = trained.curves_named(config["compare"], links, study["labels"])
    bundle = bundle if len(links) == 1 else None
    counted = without(study["settings"], (*_SHOWN, "cost", "progress"))
    trained.make_room(sweep, links, [counted, bundle and models.read(bundle).weights])
    # Each link's own folder gets plain tables: the wishes may name another link's curves.
    base: configs.Config = config | {"compare": [], "snr_at": None, "plots": {"formats": []}}
    places = [folder] if len(links) == 1 else [folder / f"link_{n}" for n in range(len(links))]
    parts = [trained.measure(x, base, at, bundle) for x, at in zip(links, places, strict=True)]
    trained.write(links, folder / "parameters.csv")
    return parts


def main(argv: Sequence[str] | None = None) -> None:
    parser = new_parser("omod-gather", "Gather the jobs of a multirun into SWEEP/gathered.")
    add = parser.add_argument
    add("sweep", type=Path, help="the output_dir of a training or evaluation multirun")
    add("overrides", nargs="*", help="for the evaluation of trained models, as in max_frames=500")
    add("--bundle", type=Path, metavar="FILE", help="write a .safetensors file that routes by SNR")
    chosen = "the jobs to bundle (default: the deepest of each range)"
    add("--jobs", type=lambda text: text.split(","), metavar="0,3", help=chosen)
    add("--formats", metavar="png,pdf,svg", help="of the figures; short for plots.formats=")
    add("--x", metavar="ebn0_db", help="the figures' axis; short for plots.x=")
    add("--class", dest="classes", action="append", default=[], help="a _target_ that may be run")
    add("--overwrite", action="store_true", help="replace another bundle or gathering")
    with short_errors():
        given = parser.parse_intermixed_args(argv)
        words = [*given.overrides, *([f"plots.x={given.x}"] if given.x else ())]
        words += [] if given.formats is None else [f"plots.formats=[{given.formats}]"]
        bundle = given.bundle and given.bundle.expanduser()
        gather(given.sweep.expanduser(), words, bundle, given.jobs, given.overwrite, given.classes)


if __name__ == "__main__":
    main()
