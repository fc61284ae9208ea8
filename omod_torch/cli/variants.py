"""A study's `variants`, as the options of a config group that the multirun sweeps over."""

import re
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from omod_torch.cli import keys
from omod_torch.cli.values import check_text
from omod_torch.guards.arguments import choice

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
        raise ValueError(
            "variants must give each name its settings, as in `tied: {model.tied: true}`"
        )
    for name in given:
        plain = isinstance(name, str) and re.fullmatch(r"[A-Za-z_][\w-]*", name, re.ASCII)
        if not plain or name.lower() in ("null", "true", "false", "inf", "nan"):
            raise ValueError(
                f"A variant's name is a word such as no_beta, got {name!r}. Any text can be "
                "its `label`."
            )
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


def forget() -> None:
    """Drop the variants of an earlier study in this process."""
    ConfigStore.instance().repo.pop(GROUP, None)
