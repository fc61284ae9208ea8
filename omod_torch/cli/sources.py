"""Hydra's reader of config files, taught the ways in which people save and write them."""

import os
import re
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from omod_torch.cli.spelling import Loader
from omod_torch.io.text import UNKNOWN, read_text

_WHOLE_RUNS = ("experiment", "study", "sweep")
GROUPS = ("channel", "csi", "code", "impairments", "model", "trainer")


def _parsed(path: Path) -> tuple[Any, str | None]:
    """A file's content, and the package that its header names."""
    text = read_text(path)
    hint = ". Indent with spaces alone." if re.search(r"(?m)^ *\t", text) else ""
    # YAML takes neither tabs nor a web page's no-break spaces for indentation.
    text = re.sub(r"(?m)^[ \t\xa0]+", lambda m: m[0].replace("\xa0", " ").expandtabs(4), text)
    text = re.sub(r"(?m)(?<=[:,-])[\t\xa0]+|[\t\xa0]+(?=#|$)", " ", text)
    try:
        documents = [x for x in yaml.load_all(text, Loader) if x is not None]
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"{path} is no valid YAML: {cause}{hint}") from None
    if len(documents) > 1 or not all(isinstance(x, dict | list) for x in documents):
        raise ValueError(
            f"{path} must hold one set of `key: value` lines, with a space after each colon"
        )
    if UNKNOWN in repr(documents):
        raise ValueError(f"{path} has letters of a legacy code page in a value: save it as UTF-8")
    header = re.search(r"(?m)^\s*(?:---\s*)?#\s*@package:?\s+(\S+)", text)
    return documents[0] if documents else {}, header and header[1]


def _choose_groups(content: dict[str, Any]) -> None:
    """`channel: rayleigh` in the body can only mean the choice of that group."""
    for group in GROUPS:
        if isinstance(content.get(group), str) and "${" not in content[group]:
            defaults = content.get("defaults") or []
            content["defaults"] = [*defaults, {f"override /{group}": content.pop(group)}]


class FileConfigSource(file_config_source.FileConfigSource):
    """A launcher's worker registers Hydra's reader again, and lets one of this name stay."""

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(
            os.path.realpath(os.path.join(self.path, self._normalize_file_name(config_path)))
        )
        if not path.exists():
            return super().load_config(config_path)  # which raises what Hydra expects
        content, package = _parsed(path)
        if config_path.partition("/")[0] in _WHOLE_RUNS:
            if not content and package is None:
                raise ValueError(f"{path} is empty, and would run the defaults: was it saved?")
            package = package or "_global_"
        if package == "_global_" and isinstance(content, dict):
            _choose_groups(content)
        where = f"{self.scheme()}://{self.path}"
        return ConfigResult(self.provider, where, OmegaConf.create(content), {"package": package})


def install() -> None:
    Plugins.instance()  # registers Hydra's own reader first
    SourcesRegistry.instance().types["file"] = FileConfigSource
