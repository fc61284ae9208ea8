"""`gather.py` and `omod-gather`: one table, plots and a bundle from the jobs of a multirun."""

import argparse
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
import torch

from omod_torch.cli import config as configs
from omod_torch.cli import evaluate
from omod_torch.cli.arguments import add_version
from omod_torch.cli.errors import short_errors
from omod_torch.cli.spelling import quoted
from omod_torch.detectors.registry import LEARNED
from omod_torch.evaluation import legends, plots, results
from omod_torch.io import models
from omod_torch.io.files import resource_folder
from omod_torch.io.runs.folder import CONFIG, differences, flatten, read_config

_LINK = ("name", "system", "channel", "impairments", "csi", "code", "symbols_per_channel")
Jobs = dict[Path, configs.Config]


def _jobs(sweep: Path) -> Jobs:
    folders = sorted(
        (p.parent for p in sweep.glob(f"*/{CONFIG}")), key=lambda p: (len(p.name), p.name)
    )
    jobs = {folder: read_config(folder) for folder in folders if folder.name != "gathered"}
    if not jobs:
        raise FileNotFoundError(f"{sweep} holds no jobs: pass the output_dir of a multirun")
    if len({"trainer" in config for config in jobs.values()}) > 1:
        raise ValueError(f"{sweep} mixes training and evaluation jobs: gather one kind at a time")
    for folder, config in jobs.items():
        if not (
            folder / ("model.safetensors" if "trainer" in config else evaluate.RESULTS)
        ).exists():
            raise FileNotFoundError(
                f"The job in {folder} has not finished: run the multirun again to resume it"
            )
    return jobs


def _settings(jobs: Jobs) -> dict[Path, dict[str, Any]]:
    """Each job's values of the keys that the sweep varies."""
    keys = [key for key in differences(*jobs.values()) if not key.startswith("weights")]
    return {
        folder: {key: flatten(config).get(key) for key in keys} for folder, config in jobs.items()
    }


def _keys(jobs: Jobs) -> list[str]:
    """Those of them that name a job."""
    varied = [{k: v for k, v in run.items() if k != "snr_db"} for run in _settings(jobs).values()]
    return legends.distinguishing(varied)


def _class_of(config: configs.Config) -> Any:
    """The class of a job's model, if that is the user's own."""
    kind = configs.target(config["model"]["_target_"])
    return None if kind in LEARNED.values() else kind


def _bundle(jobs: Jobs, path: Path, chosen: Sequence[str] | None, overwrite: bool) -> None:
    """Bundle the `chosen` jobs; by default the deepest model of each SNR range."""
    by_name = {folder.name: folder for folder in jobs}
    if unknown := [name for name in chosen or () if name not in by_name]:
        raise ValueError(f"There is no job {unknown[0]}: --jobs takes some of {', '.join(by_name)}")
    folders = [by_name[name] for name in chosen or ()]
    if not chosen:
        depth = {
            folder: (config["snr_range"], config["model"].get("layers", 0))
            for folder, config in jobs.items()
        }
        folders = [
            f
            for f, (span, n) in depth.items()
            if n == max(m for s, m in depth.values() if s == span)
        ]
    members = [models.load(folder, cls=_class_of(jobs[folder])) for folder in folders]
    if overwrite or not _holds(path, members):
        models.save_bundle(members, path, overwrite=overwrite)
    print(f"Wrote {path} from the jobs {', '.join(folder.name for folder in folders)}.")


def _holds(path: Path, members: Sequence[Any]) -> bool:
    """Whether `path` already is the bundle of these jobs, as after an interrupted gathering."""
    if not path.exists():
        return False
    held, wanted = models.read(path).weights, models.bundled(members).weights
    return held.keys() == wanted.keys() and all(torch.equal(held[key], wanted[key]) for key in held)


def _evaluate_models(jobs: Jobs, arguments: argparse.Namespace, folder: Path) -> list[results.Row]:
    """Run all models of one link on the same fresh frames."""
    ends = [end for config in jobs.values() for end in config["snr_range"]]
    snrs = list(range(5 * math.ceil(min(ends) / 5), math.floor(max(ends)) + 1, 5)) or [min(ends)]
    with hydra.initialize_config_dir(str(resource_folder("configs")), version_base="1.3"):
        overrides = [
            f"snr_db={snrs}",
            f"overwrite={arguments.overwrite}",
            *map(quoted, arguments.overrides),
        ]
        base, _ = configs.resolve(hydra.compose("evaluate", overrides), "evaluate")
    if wrong := [
        o
        for o in arguments.overrides
        if o.split("=")[0].split(".")[0].lstrip("+") in (*_LINK, "experiment")
    ]:
        raise ValueError(
            f"Each model is evaluated on the link that it was trained on: drop {wrong[0]}, or "
            "use evaluate.py"
        )
    settings, links, rows = _settings(jobs), dict[str, list[Path]](), []
    for job, config in jobs.items():
        links.setdefault(json.dumps({key: config.get(key) for key in _LINK}), []).append(job)
    for number, (link, members) in enumerate(links.items()):
        labelled = {
            legends.label(settings[job], _keys(jobs)) or f"job {job.name}": job for job in members
        }
        entries = {label: {"checkpoint": str(job.resolve())} for label, job in labelled.items()}
        for label, job in labelled.items():
            if models.read(models.locate(job)).description["kind"] == "custom":
                entries[label] |= jobs[job]["model"]
        if arguments.bundle and len(links) == 1:
            entries["bundle"] = {"checkpoint": str(arguments.bundle.resolve())}
            if _class_of(jobs[members[0]]):
                entries["bundle"]["_target_"] = jobs[members[0]]["model"]["_target_"]
        others = (
            base["detectors"]
            if any(o.startswith("detectors=") for o in arguments.overrides)
            else []
        )
        config = (
            base
            | json.loads(link)
            | {"detectors": [*entries, *others], "detector": base["detector"] | entries}
        )
        for row in evaluate.run(config, folder if len(links) == 1 else folder / f"link_{number}"):
            if (source := labelled.get(row["detector"])) is not None:
                low, high = jobs[source]["snr_range"]
                row |= {
                    "job": source.name,
                    **settings[source],
                    "in_range": low <= row["snr_db"] <= high,
                }
            rows.append(row)
    return rows


def _collect(jobs: Jobs) -> list[results.Row]:
    return [
        row | {"job": job.name} | {key: value for key, value in settings.items() if key not in row}
        for job, settings in _settings(jobs).items()
        for row in results.read_csv(job / evaluate.RESULTS)
    ]


def _plot(
    rows: list[results.Row], keys: list[str], folder: Path, training: bool, style: plots.Style
) -> None:
    def named(rows: list[results.Row], keys: list[str]) -> list[str]:
        labels = [legends.label(row, keys) for row in rows]
        if training:  # a model's label is its detector's name already
            return [
                label if "job" in row else row["detector"]
                for row, label in zip(rows, labels, strict=True)
            ]
        return legends.curve_names(rows, labels)

    if missing := [row for row in rows if row.get(style.x) is None]:
        raise ValueError(
            f"The results of job {missing[0]['job']} lack {style.x}: run its evaluation "
            "again, which only rewrites them"
        )
    curves = [
        row | {"curve": name or row["detector"]}
        for row, name in zip(rows, named(rows, keys), strict=True)
    ]
    for rate in ("ber", "bler"):
        if any(row.get(rate) is not None for row in rows):
            having = [row for row in curves if row.get(rate) is not None]
            style.write(plots.curves(having, rate, style.x, "curve"), folder / f"{rate}_vs_snr")
    shown = [row for row in rows if "job" in row and row.get("in_range", True)]
    if len(keys) > 1 and all(sum(row.get(key) is not None for key in keys) <= 1 for row in shown):
        style.write(plots.panels(shown, keys), folder / "ber_vs_each")  # one setting at a time
        return
    several = len({row["snr_db"] for row in shown}) > 1
    for key in keys:
        if shown and all(type(row.get(key)) in (int, float) for row in shown):
            points = [
                row
                | {
                    "curve": f"{name} at {row['snr_db']:g} dB".strip()
                    if several or not name
                    else name
                }
                for row, name in zip(
                    shown, named(shown, [k for k in keys if k != key]), strict=True
                )
            ]
            title = "" if several else f"At {shown[0]['snr_db']:g} dB"
            style.write(
                plots.curves(points, "ber", key, "curve", title),
                folder / f"ber_vs_{key.rpartition('.')[2]}",
            )


def gather(arguments: argparse.Namespace) -> None:
    jobs, folder = _jobs(arguments.sweep), arguments.sweep / "gathered"
    training = all("trainer" in config for config in jobs.values())
    if not training and (arguments.bundle or arguments.overrides):
        raise ValueError(
            "An evaluation sweep is gathered as it is: it takes no --bundle and no overrides"
        )
    if arguments.jobs and not arguments.bundle:
        raise ValueError("--jobs chooses the models of a bundle: add --bundle FILE")
    if arguments.bundle:
        _bundle(jobs, arguments.bundle, arguments.jobs, arguments.overwrite)
    rows = _evaluate_models(jobs, arguments, folder) if training else _collect(jobs)
    keys = _keys(jobs)
    results.write_csv(rows, folder / "sweep.csv")
    if not training:
        print(results.format_table(rows, keys))
    _plot(rows, keys, folder, training, plots.Style(arguments.formats, arguments.x))
    print(f"Wrote {folder / 'sweep.csv'} and the plots beside it.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "omod-gather", description="Gather the jobs of a multirun into SWEEP/gathered."
    )
    add = parser.add_argument
    add("sweep", type=Path, help="the output_dir of a training or evaluation multirun")
    add("overrides", nargs="*", help="for the evaluation of trained models, as in max_frames=500")
    add("--bundle", type=Path, metavar="FILE", help="write a .safetensors file that routes by SNR")
    add(
        "--jobs",
        type=lambda text: text.split(","),
        metavar="0,3",
        help="the jobs to bundle (default: the deepest of each range)",
    )
    add(
        "--formats",
        type=lambda text: text.split(","),
        default=["png"],
        metavar="png,pdf,svg",
        help="of the figures",
    )
    add("--x", choices=plots.AXES, default="snr_db", help="the axis of the figure against SNR")
    add("--overwrite", action="store_true", help="replace another bundle or gathering")
    add_version(parser)
    with short_errors():
        gather(parser.parse_intermixed_args(argv))


if __name__ == "__main__":
    main()
