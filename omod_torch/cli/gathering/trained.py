"""The models of a training sweep: evaluated on the same fresh frames, tabled, and bundled."""

import json
import warnings
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import torch

from omod_torch.cli import evaluate, sweeps
from omod_torch.cli.config import Config, scenario_from, sizes
from omod_torch.cli.gathering.jobs import Job, differing, own_class, swept, without
from omod_torch.cli.keys import resolved
from omod_torch.detectors.diem import DIEM
from omod_torch.evaluation import curves
from omod_torch.evaluation.points import write_csv
from omod_torch.evaluation.report import Part
from omod_torch.guards import fingerprint, listed
from omod_torch.io import models
from omod_torch.io.runs import manifest
from omod_torch.io.runs.folder import CONFIG, flatten, read_config, unmet, write_config
from omod_torch.unfolding import Network

LINK = ("name", "system", "channel", "impairments", "csi", "code", "symbols_per_channel")


class Method(NamedTuple):
    """The jobs that differ only in their seed: one curve."""

    jobs: list[Job]
    name: str
    """Of its variant, or else of its kind of model."""
    settings: dict[str, Any]
    """What was swept of the model and its training."""
    columns: dict[str, Any]


class Link(NamedTuple):
    config: Config
    settings: dict[str, Any]
    """What was swept of the link."""
    methods: dict[str, Method]


def needed(job: Job) -> Config:
    """The part of a job's config from which its evaluation builds objects."""
    return {key: job.config.get(key) for key in (*LINK, "model")}


def by_link(jobs: Sequence[Job], labels: dict[str, str]) -> list[Link]:
    """`jobs` as the evaluations that they need. `labels` are those of a study's variants."""
    links: dict[str, Link] = {}
    for job, named, columns in zip(jobs, swept(jobs), differing(jobs), strict=True):
        config = {key: job.config.get(key) for key in LINK}
        if job.config.get("data") or len(sizes(job.config)) > 1:
            raise ValueError(f"Job {job.name} has no single link: give its model to evaluate.py")
        of_link = {k: v for k, v in named.items() if k.partition(".")[0] in (*LINK, "experiment")}
        link = links.setdefault(json.dumps(config, sort_keys=True), Link(config, of_link, {}))
        own = without(named, ("seed", sweeps.GROUP, *of_link))
        variant = labels.get(job.entry.get("choices", {}).get(sweeps.GROUP))
        name = variant or models.read(job.folder).description
        name = name if isinstance(name, str) else name.get("class", name["kind"])
        label = ", ".join(filter(None, (variant, curves.label(own, list(own)))))
        method = Method([], name, own, without(columns, ("seed",)))
        if not variant and label in ("", name):  # the plain name is the shipped model's
            label = f"trained {name}"
        link.methods.setdefault(label, method).jobs.append(job)
    found = list(links.values())
    if len({repr(link.settings) for link in found}) < len(found):  # a variant changes the link
        flat = [flatten(link.config) for link in found]
        for link, own in zip(found, flat, strict=True):
            link.settings.update({key: own.get(key) for key in curves.distinguishing(flat)})
    return found


def curves_named(names: Any, links: Sequence[Link], labels: dict[str, str]) -> list[str] | None:
    """`names`, with each variant's name replaced by the labels of its curves."""
    methods = {label: method for link in links for label, method in link.methods.items()}
    found: list[str] = []
    for name in listed(names):
        own = [label for label, method in methods.items() if method.name == labels.get(name)]
        if name in labels and not own:
            warnings.warn(f"compare names {name}, of which there is no model.", stacklevel=2)
        found += own if name in labels else [name]
    return found or None if names else []


def make_room(sweep: Path, links: Sequence[Link], more: Any) -> None:
    """Set an earlier gathering aside if it is of other models, or its study of `more` settings."""
    methods = (pair for link in links for pair in link.methods.items())
    models_read = [(k, [models.read(job.folder).weights for job in x.jobs]) for k, x in methods]
    digest, folder = fingerprint.digest(models_read, more), sweep / manifest.GATHERED
    with manifest.editing(sweep) as held:
        if held.get("gathered", digest) != digest and folder.exists():
            names = (folder.with_name(f"{folder.name}_{number}") for number in count(1))
            kept = folder.rename(next(name for name in names if not name.exists()))
            print(f"The sweep has changed since it was gathered. Those results are now in {kept}.")
        held["gathered"] = digest


def measure(link: Link, base: Config, folder: Path, bundle: Path | None) -> Part:
    """Evaluate the link's models, and beside them `base`'s detectors and the `bundle`."""
    entries = {label: _entry(method.jobs) for label, method in link.methods.items()}
    if bundle:
        first = next(iter(link.methods.values())).jobs[0].config
        entries["bundle"] = {"checkpoint": str(bundle.resolve())}
        entries["bundle"] |= {"_target_": first["model"]["_target_"]} if own_class(first) else {}
    others = listed(base["detectors"])
    if twice := [label for label in others if label in entries]:
        raise ValueError(f"{twice[0]} names a trained model already: take it out of detectors")
    config = base | link.config
    config |= {"detectors": [*entries, *others], "detector": base["detector"] | entries}
    _follow_move(folder, config)
    report = evaluate.measure(resolved(config), folder, config)
    for row in report.rows:
        if method := link.methods.get(row["detector"]):
            low, high = method.jobs[0].config["snr_range"]
            row |= without(method.columns, list(row))
            row |= {"job": " ".join(job.name for job in method.jobs), "method": method.name}
            row["in_range"] = low <= row["snr_db"] <= high
    return Part(report, link.settings, {k: method.settings for k, method in link.methods.items()})


def _entry(jobs: Sequence[Job]) -> Config:
    """These seeds, as an entry under the config key `detector`."""
    files = [str(job.folder.resolve()) for job in jobs]
    custom = models.read(files[0]).description["kind"] == "custom"
    entry = {"checkpoint": files if len(files) > 1 else files[0]}
    return entry | (jobs[0].config["model"] if custom else {})


def _follow_move(folder: Path, config: Config) -> None:
    """A sweep that was moved keeps its counts: the evaluation knows its models by their weights."""
    if (folder / CONFIG).exists():
        held = read_config(folder)
        changed = unmet(without(held, ("weights",)), config)
        if changed and all(key.endswith(".checkpoint") for key in changed):
            write_config(folder, held | {"detector": config["detector"]})


def write(links: Sequence[Link], path: Path) -> None:
    """A row for each layer's scalar in each stock network. DIEM's are in the paper's units."""
    rows = []
    for label, method in (pair for link in links for pair in link.methods.items()):
        for job in (job for job in method.jobs if not own_class(job.config)):
            model = models.load(job.folder)
            table = model.table() if isinstance(model, Network) else {}
            if isinstance(model, DIEM):
                table = model.in_paper_units(scenario_from(job.config).system)
            own = {"detector": label, "job": job.name, "seed": job.config["seed"]}
            for name, values in table.items():
                layers = enumerate(values.tolist(), 1)
                rows += [own | {"parameter": name, "layer": k, "value": x} for k, x in layers]
    if rows:
        write_csv(rows, path)


def write_bundle(
    jobs: Sequence[Job], path: Path, chosen: Any, left_out: Sequence[str], overwrite: bool
) -> None:
    """Bundle the `chosen` jobs; by default the deepest model of each SNR range."""
    by_name = {job.name: job for job in jobs}
    if unknown := [name for name in chosen or () if name not in by_name]:
        raise ValueError(f"There is no job {unknown[0]}: --jobs takes some of {', '.join(by_name)}")
    if left_out and not chosen:
        raise ValueError(f"Without job {left_out[0]} the bundle may lack an SNR range: pass --jobs")
    depths = [(x.name, x.config["snr_range"], x.config["model"].get("layers", 0)) for x in jobs]
    names = chosen or [x for x, a, n in depths if n == max(m for _, b, m in depths if a == b)]
    members = [models.load(by_name[x].folder, cls=own_class(by_name[x].config)) for x in names]
    if overwrite or not _holds(path, members):
        models.save_bundle(members, path, overwrite=overwrite)
    print(f"Wrote {path} from the jobs {', '.join(names)}.")


def _holds(path: Path, members: Sequence[Any]) -> bool:
    """Whether `path` already is the bundle of these jobs, as after an interrupted gathering."""
    if not path.exists():
        return False
    held, wanted = models.read(path).weights, models.bundled(members).weights
    return held.keys() == wanted.keys() and all(torch.equal(held[key], wanted[key]) for key in held)
