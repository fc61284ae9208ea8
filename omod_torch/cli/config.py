"""From a Hydra config to the library's objects."""

import functools
import itertools
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from omegaconf import DictConfig, OmegaConf

from omod_torch.cli import keys, sweeps, values
from omod_torch.cli.errors import FULL_ERROR, short_errors
from omod_torch.cli.values import VERSION, target
from omod_torch.guards import choice, construct, flag, integer, number, require_memory
from omod_torch.io.files import map_text, resource_folder
from omod_torch.io.runs.folder import flatten
from omod_torch.io.runs.record import COMMAND
from omod_torch.link import Impairments, System, centre_tones, tone_mask
from omod_torch.link.ldpc import Ldpc
from omod_torch.simulation import Csi, Scenario

Config = dict[str, Any]


def launch(name: str, job: Callable[[DictConfig], object], conclude: Any = None) -> None:
    """Run `job` on `configs/<name>.yaml` and the command line; after a multirun, `conclude`."""
    # Hydra prints a traceback for a config file that it cannot read. Have it raise instead.
    os.environ.setdefault(FULL_ERROR, os.environ.get("HYDRA_FULL_ERROR", "0"))
    os.environ["HYDRA_FULL_ERROR"] = "1"
    typed = list(sys.argv)

    @functools.wraps(job)
    def as_typed(cfg: DictConfig) -> object:
        sys.argv[1:] = typed[1:]  # from which Lightning starts the other ranks
        return sweeps.run_job(job, cfg)

    with short_errors(), env_override({COMMAND: shlex.join(typed)}), sweeps.calling() as calls:
        if "--version" in typed[1:]:
            return print(VERSION)
        options, overrides = keys.parser().parse_known_intermixed_args(typed[1:])
        if path := keys.taken_from(options, overrides):
            name = keys.register(path, name)
        whole_run = rf"^(\+(?:{'|'.join(keys.WHOLE_RUNS)}))="
        overrides = [re.sub(whole_run, rf"\1{keys.AT_TOP}=", word) for word in overrides]
        flags = [f"--{k.replace('_', '-')}={v}" for k, v in vars(options).items() if type(v) is str]
        sys.argv[1:] = [*map(values.quoted, overrides), *flags, *["-m"] * options.multirun]
        hydra.main(str(resource_folder("configs")), name, version_base="1.3")(as_typed)()
        if calls and conclude:
            conclude(calls[0])


def resolve(cfg: DictConfig, command: str) -> tuple[Config, Path]:
    """The plain config of a `train` or `evaluate` job, and its folder."""
    config: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    known = [*keys.keys("train"), *keys.keys("evaluate"), *keys.NOTES, sweeps.KEY]
    for key, value in config.items():
        if key in keys.WHOLE_RUNS:
            raise ValueError(f"Choose the {key} on the command line, as +{key}=NAME")
        choice("config key", key, dict.fromkeys(known))
        if key in (*keys.GROUPS, "system", "detector", "plots") and not isinstance(value, dict):
            raise ValueError(
                f"{key} must hold `key: value` lines, got {value!r}. To choose one of its files, "
                f"write `defaults: [override /{key}: NAME]` in an experiment, or pass {key}=NAME."
            )
    for key, value in flatten(config).items():
        if re.fullmatch(r"name|output_dir|checkpoint|init_from|plots\.(title|labels\..*)", key):
            values.check_text(key, value)
    for key in ("overwrite", "progress", "stop_each"):
        flag(key, config.get(key))
    folder, config["snr_db"] = Path(str(config["output_dir"])), values.snrs(config.get("snr_db"))
    if HydraConfig.initialized():
        _check_call(HydraConfig.get(), config, command)
        folder = Path(HydraConfig.get().runtime.output_dir)
    own = [key for key in keys.keys(command) if key != "output_dir"]
    return {key: value for key, value in config.items() if key in own}, folder.expanduser()


def _check_call(call: Any, config: Config, command: str) -> None:
    """An experiment's file may hold keys of both commands. On the command line, a key that this
    command would ignore is a mistake, unless a study goes on to evaluate with it.
    """
    groups = ["", *(str(group).partition("@")[0] for group in call.runtime.choices)]
    folders = [Path(x.path) for x in call.runtime.config_sources if x.schema == "file"]
    own = [folder for folder in folders if folder != resource_folder("configs")]
    files = [file for folder in own for group in groups for file in (folder / group).glob("*.yaml")]
    values.check_numbers(files, flatten(config).values())
    if sweeps.KEY in config:
        if not sweeps.is_multirun():
            raise ValueError("A study with variants is a multirun of train.py: add -m")
        return
    if command == "train" and "study" in groups:
        text = "This study has no variants to train, so its evaluation is not run"
        warnings.warn(f"{text}: give it to evaluate.py.", stacklevel=2)
    other = "evaluate" if command == "train" else "train"
    for key in (re.split(r"[.=]", word.lstrip("+"))[0] for word in call.overrides.task):
        if key in keys.keys(other) and key not in keys.keys(command):
            hint = " Training takes snr_range, and evaluation snr_db." if "snr" in key else ""
            raise ValueError(f"{key} is read by {other}, and has no effect on {command}.{hint}")


def instantiated(node: Any) -> Any:
    """Hydra's `instantiate` of a resolved `node`, which by default passes plain containers."""
    if isinstance(node, list):
        return [instantiated(item) for item in node]
    if not isinstance(node, dict) or "_target_" not in node:
        return {k: instantiated(x) for k, x in node.items()} if isinstance(node, dict) else node
    target(node["_target_"])  # which searches the working folder too
    escaped = map_text(lambda x: x.replace("${", "\\${"), node)
    return hydra.utils.instantiate({"_convert_": "all"} | escaped)


def deferred(node: Config) -> tuple[Any, Config]:
    """What a node's `_target_` names, and its arguments by name, for the caller to add to."""
    kind = target(node["_target_"])
    if node.get("_partial_"):
        raise ValueError(f"{node['_target_']} is built at once here: drop _partial_")
    made = instantiated(node | {"_partial_": True})
    return functools.partial(kind, *made.args) if made.args else kind, made.keywords


def scenario_from(config: Config) -> Scenario:
    options, (kind, arguments) = dict(config["system"]), deferred(config["channel"])
    tones, powers = options.get("data_tones"), options.get("user_powers_db")
    if isinstance(tones, int | float):
        count = integer("system.data_tones", tones)
        options["data_tones"] = centre_tones(count, options["subcarriers"])
    elif isinstance(tones, list) and set(tones) <= {0, 1}:
        options["data_tones"] = torch.tensor(tones, dtype=torch.bool)
    if options.pop("dc_tone", None) is False:
        mask = options.get("data_tones")
        mask = centre_tones(*[options["subcarriers"]] * 2) if mask is None else tone_mask(mask)
        options["data_tones"] = mask & (torch.arange(len(mask)) > 0)
    if isinstance(powers, int | float):
        users = integer("system.users", options["users"])
        require_memory(64 * users, "A power for each user", "Lower system.users.")
        spread = number("system.user_powers_db", powers)
        options["user_powers_db"] = torch.linspace(0, -spread, users).tolist()
    if options.get("modulation") is not None:  # in place of the experiment's qam
        options["qam"] = None
    faults = {k: v for k, v in (config.get("impairments") or {}).items() if v is not None}
    parts = {"channel": construct(kind, "channel", arguments)}
    parts["impairments"] = construct(Impairments, "impairments", faults) or None
    system, code = construct(System, "system", options, **parts), None
    if config["code"]:
        bits = system.constellation.bits_per_symbol
        size = {"n": system.used_tones * bits, "bits_per_symbol": bits}
        code = construct(Ldpc, "code", config["code"], **size)
    csi = construct(Csi, "csi", config["csi"])
    return Scenario(system, csi, code, config["symbols_per_channel"])


def sizes(config: Config) -> list[Config]:
    """`config` for each combination of the sizes that `system` lists."""
    system = config["system"]
    listed = [k for k in ("antennas", "users", "subcarriers") if isinstance(system.get(k), list)]
    rows = itertools.product(*(system[key] for key in listed))
    return [config | {"system": system | dict(zip(listed, row, strict=True))} for row in rows]
