"""The jobs of a multirun: each is known by its config, and one that fails ends only itself.

Hydra enters here three times. `Summary` begins the call, `job_folder` finds each job's folder in
the manifest, and `run_job` runs it there. No job is skipped: it is the training or the evaluation
that finds its folder finished, or resumes from it.
"""

import math
import re
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import filelock
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write
from omegaconf.errors import OmegaConfBaseException

from omod_torch.cli import keys
from omod_torch.cli.errors import explained, is_mistake, short_errors
from omod_torch.cli.values import check_text, snrs
from omod_torch.guards import choice
from omod_torch.io.runs import manifest
from omod_torch.io.runs.folder import CONFIG, begun, differences, resume_advice, unmet
from omod_torch.io.runs.record import shareable

FAILURE = "failed.txt"
"""In the folder of a job that failed, with the cause."""
_SWEEP, _CALL = "OMOD_SWEEP", "OMOD_CALL"  # how a launcher's workers learn of these


class Call(NamedTuple):
    """One command's work on a sweep."""

    sweep: Path
    id: str
    config: DictConfig


_current: list[Call] = []


def is_multirun() -> bool:
    return HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN


class Summary(Callback):
    """Begins a call, before Hydra makes its sweeper. Named in `configs/common.yaml`."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        hydra = config.hydra
        with short_errors(), read_write(hydra):  # Hydra would make a warning of an error
            call = Call(Path(hydra.sweep.dir).absolute(), uuid.uuid4().hex, config)
            sweep_over(config)
            place = call.sweep.as_posix().replace("'", "\\'").replace("${", "\\${")
            told = [f"job.env_set.{_SWEEP}='{place}'", f"job.env_set.{_CALL}='{call.id}'"]
            if "${now:" in str(OmegaConf.to_container(config).get("output_dir")):  # type: ignore[union-attr]
                told.append(f"sweep.dir='{place}'")  # one new folder, even if `name` is swept
            hydra.overrides.hydra.extend([f"++hydra.{word}" for word in told])
            with manifest.editing(call.sweep) as held:
                held |= {"call": call.id, "swept": _swept(hydra), "replacing": config.overwrite}
                earlier = [_config(x, call.sweep / name) for name, x in held["jobs"].items()]
                held["varied"] = [GROUP, *differences(*filter(None, earlier))]
            if hydra.sweeper.get("storage"):
                _go_on_with_study(hydra.sweeper, len(held["jobs"]))
        _current[:] = [call]


def _go_on_with_study(sweeper: DictConfig, trials: int) -> None:
    """Prepare an Optuna study that is kept in a database, and has had so many `trials`."""
    import optuna

    if sweeper.sampler.get("seed") is not None:
        sweeper.sampler.seed += trials  # or it would propose its first trials again
    if isinstance(url := sweeper.storage, str) and not url.startswith("redis"):
        # Optuna 2 does not commit a new database's version, as SQLAlchemy 2 requires it to.
        optuna.storages.RDBStorage(url, {"isolation_level": "AUTOCOMMIT"}).engine.dispose()


def _swept(hydra: DictConfig) -> list[str]:
    params = [f"{key}={values}" for key, values in (hydra.sweeper.get("params") or {}).items()]
    parsed = OverridesParser.create().parse_overrides([*params, *hydra.overrides.task])
    return [key for key, x in {x.key_or_group: x for x in parsed}.items() if x.is_sweep_override()]


@contextmanager
def calling() -> Iterator[list[Call]]:
    """Around Hydra's main. Yields a list that gets the call, if there is a multirun."""
    _current.clear()
    ConfigStore.instance().repo.pop(GROUP, None)  # the variants of an earlier study
    try:
        yield _current
    except KeyboardInterrupt:  # between two jobs, or while a launcher runs them elsewhere
        for call in _current:
            print(resume_advice(call.sweep, call.config.overwrite), file=sys.stderr)
        raise
    finally:
        for call in _current:  # Hydra's own, with all overrides as they were typed
            (call.sweep / "multirun.yaml").unlink(missing_ok=True)
    for call in _current:
        jobs = manifest.read(call.sweep)["jobs"].values()
        if errors := [job["error"] for job in jobs if job.get("call") == call.id and job["error"]]:
            print(f"{len(errors)} job(s) failed, and the others have finished:", file=sys.stderr)
            print(*errors, sep="\n", file=sys.stderr)
            raise SystemExit(1)


# Which folder is a job's.


def _asked(cfg: DictConfig) -> dict[str, Any]:
    """What a job's command reads of its config. A faulty one is known by its text."""
    own = [key for key in keys.keys(keys.command(cfg)) if key in cfg and key != "output_dir"]
    try:
        config = keys.resolved({k: cfg[k] for k in own})
        config |= {"snr_db": snrs(config["snr_db"])} if "snr_db" in config else {}
    except (OmegaConfBaseException, ValueError):
        config = OmegaConf.to_container(OmegaConf.masked_copy(cfg, own))
    return keys.to_store(cfg, config)


def _choices(hydra: DictConfig) -> dict[str, Any]:
    chosen = {str(k).removesuffix(keys.AT_TOP): v for k, v in hydra.runtime.choices.items()}
    return {group: name for group, name in chosen.items() if not group.startswith("hydra/")}


def _config(job: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The folder's own serves where the manifest has none, or that of a failed replacement."""
    config = job["config"] if "config" in job and not job.get("error") else begun(folder)
    return {k: v for k, v in (config or job.get("config", {})).items() if k != "weights"}


def value_of(key: str, config: dict[str, Any], choices: dict[str, Any]) -> Any:
    """What a job has for an override's key: the name of a group's file, or the setting."""
    value: Any = config
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return choices.get(key, value)


def job_folder(*, _root_: DictConfig) -> str:
    """The resolver behind `hydra.sweep.subdir`: the folder that this config has, or a new number.

    With `overwrite`, a job also takes the place of an earlier one: that which agrees with it in
    every setting that is swept now, or that told the earlier jobs apart.
    """
    hydra = _root_.hydra
    if known := hydra.runtime.get("output_dir") if "output_dir" in hydra.runtime else None:
        return Path(known).name
    if "num" not in hydra.job:  # the config is only being shown
        return "JOB"
    parent, config, choices = Path(hydra.sweep.dir).absolute(), _asked(_root_), _choices(hydra)
    sweep = Path(hydra.job.env_set.get(_SWEEP, parent))
    with short_errors(), manifest.editing(sweep) as held:
        jobs: dict[str, Any] = {path.parent.name: {} for path in parent.glob(f"*/{CONFIG}")}
        for name, job in held["jobs"].items():
            if name == manifest.job_name(sweep, parent / Path(name).name):
                jobs[Path(name).name] = job
        numbers = sorted(filter(str.isdigit, jobs), key=int)
        own = {x: (_config(jobs[x], parent / x), jobs[x].get("choices", {})) for x in numbers}
        same = [x for x in numbers if own[x][0] and not unmet(own[x][0], config)]
        if not same and config.get("overwrite") is True:
            naming = [*held.get("swept", ()), *held.get("varied", ())]
            asked = [value_of(key, config, choices) for key in naming]
            earlier = [x for x in numbers if jobs[x].get("call") != held.get("call")]
            same = [x for x in earlier if [value_of(key, *own[x]) for key in naming] == asked]
        wanted = str(hydra.job.num)
        name = same[0] if same else str(int(numbers[-1]) + 1) if wanted in jobs else wanted
        job = held["jobs"].setdefault(manifest.job_name(sweep, parent / name), {"error": None})
        job |= {"config": config, "call": hydra.job.env_set.get(_CALL)}
    return name


# Running one.


def run_job(job: Callable[[DictConfig], Any], cfg: DictConfig) -> Any:
    """What `job` returns. A sweeper sees a failed job as one with an infinite score."""
    with short_errors():
        folder = Path(HydraConfig.get().runtime.output_dir)
        if not is_multirun():
            result = job(cfg)
        else:
            with filelock.FileLock(folder / ".job.lock"):  # a job that comes twice waits its turn
                result = _run_noted(job, cfg, folder)
        keys.compare_weights(cfg, folder)
        return result


def _run_noted(job: Callable[[DictConfig], Any], cfg: DictConfig, folder: Path) -> Any:
    """Run `job`, and keep its entry in the manifest true."""
    hydra: Any = HydraConfig.get()
    sweep = Path(hydra.job.env_set.get(_SWEEP, hydra.sweep.dir))
    typed = (x.replace(keys.AT_TOP, "") for x in hydra.overrides.task)
    overrides = [shareable(word) for word in typed if not word.startswith("output_dir=")]

    def note(**fields: Any) -> dict[str, Any]:
        with manifest.editing(sweep) as held:
            before = held["jobs"].get(name := manifest.job_name(sweep, folder), {})
            held["jobs"][name] = before | fields | {"call": hydra.job.env_set.get(_CALL)}
        return before

    before = note(overrides=overrides, choices=_choices(hydra), finished=False, error=None)
    (folder / FAILURE).unlink(missing_ok=True)
    try:
        result = job(cfg)
    except Exception as error:
        if not is_mistake(error):
            traceback.print_exc()
        print(f"error in job {folder.name}: {explained(error)}", file=sys.stderr)
        cause = shareable(f"job {folder.name} ({' '.join(overrides)}): {explained(error)}")
        if isinstance(error, FileExistsError):  # the folder's own run is as it was
            note(**before | {"finished": before.get("finished", True), "error": cause})
        else:
            note(error=cause)
            (folder / FAILURE).write_text(f"{cause}\n", encoding="utf-8")
        return math.inf
    note(finished=True)
    return result


OmegaConf.register_new_resolver("omod_job", job_folder, replace=True)
OmegaConf.register_new_resolver("omod_path", lambda x: str(Path(str(x)).expanduser()), replace=True)


KEY, GROUP = "variants", "variant"


def labels(config: DictConfig) -> dict[str, str]:
    """What the figures call each variant."""
    for name, own in _listed(config).items():
        check_text(f"The label of {name}", own.get("label"))
    found = {name: str(own.get("label", name)) for name, own in _listed(config).items()}
    if len(set(found.values())) < len(found):
        raise ValueError(f"Two variants have the same label, among {list(found.values())}")
    return found


def _listed(config: DictConfig) -> dict[str, dict[str, Any]]:
    given: Any = OmegaConf.to_container(config[KEY]) if OmegaConf.is_dict(config[KEY]) else None
    if not given or not all(isinstance(own, dict | None) for own in given.values()):
        raise ValueError("variants must give each name its settings: `tied: {model.tied: true}`")
    for name in given:
        plain = isinstance(name, str) and re.fullmatch(r"[A-Za-z_][\w-]*", name, re.ASCII)
        if not plain or name.lower() in ("null", "true", "false", "inf", "nan"):
            raise ValueError(f"A variant's name is a word such as no_beta, got {name!r}: use label")
    return {name: own or {} for name, own in given.items()}


def _as_file(name: str, settings: dict[str, Any]) -> DictConfig:
    """What an experiment's file would hold for these settings, whose keys may be dotted."""
    content = {key: value for key, value in settings.items() if key != "label"}
    for key in content:
        choice(f"key of the variant {name}:", str(key).partition(".")[0], keys.keys("train"))
    chosen = [key for key in keys.GROUPS if isinstance(content.get(key), str)]
    content["defaults"] = [{f"override /{group}": content.pop(group)} for group in chosen]
    node = OmegaConf.create()
    for key, value in content.items():
        OmegaConf.update(node, key, value)
    return node


def sweep_over(config: DictConfig) -> None:
    """Have the multirun of `config` train its variants, or those that `+variant=` names."""
    if KEY not in config:
        return
    if keys.command(config) != "train":
        raise ValueError("This study trains its variants first: run it with train.py or omod-train")
    if "Basic" not in config.hydra.sweeper._target_:
        raise ValueError("A study's variants are all trained, so it takes no other sweeper")
    for name in labels(config):
        node = _as_file(name, _listed(config)[name])
        ConfigStore.instance().store(name, node, GROUP, package="_global_")
    task, prefix = list(config.hydra.overrides.task), f"{GROUP}="
    chosen = [word for word in task if word.lstrip("+").startswith(prefix)]
    names = chosen[-1].partition("=")[2].split(",") if chosen else list(labels(config))
    for name in names:
        choice("variant", name, labels(config))
    # Last, so that a variant's settings come after those of the study's own file.
    others = [word for word in task if word not in chosen]
    config.hydra.overrides.task = [*others, f"+{prefix}{','.join(names)}"]
