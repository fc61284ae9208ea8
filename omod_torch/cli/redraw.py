"""`redraw.py` and `omod-redraw`: new figures and tables from results that are stored."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omod_torch.cli.errors import short_errors
from omod_torch.cli.values import new_parser, parse_value
from omod_torch.evaluation import details, outputs
from omod_torch.evaluation.report import Report

_TABLES = ("gathered/sweep.csv", "sweep.csv", "results.csv")
_KEYS = ("compare", "snr_at", "plots")


def _changed(wanted: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    for override in overrides:
        key, equals, value = override.lstrip("+").partition("=")
        if not equals or key.split(".")[0] not in _KEYS:
            cause = f"{override} cannot be redrawn: only compare, snr_at and plots can."
            raise ValueError(f"{cause} Other keys need evaluate.py.")
        *groups, last = key.split(".", 2)  # a label, or a key of rcParams, may have dots itself
        node = wanted
        for group in groups:
            node[group] = dict(node[group]) if isinstance(node.get(group), dict) else {}
            node = node[group]
        node[last] = parse_value(value)
    return wanted


def redraw(source: Path, overrides: Sequence[str], folder: Path | None = None) -> None:
    """Start from the way that the results were last drawn, and keep the changes for next time."""
    source = source.expanduser()
    if not (path := next(filter(Path.is_file, (source, *(source / x for x in _TABLES))), None)):
        raise FileNotFoundError(f"{source} holds no results.csv, and no gathered sweep.csv")
    report = Report.from_csv(path)
    wanted = outputs.Wanted.of(_changed(dict(report.wanted), overrides))
    outputs.show(report, target := path.parent if folder is None else folder.expanduser(), wanted)
    if folder is None:
        details.amend(path, wanted=dataclasses.asdict(wanted))
    print(*filter(None, (report, outputs.summary(report, wanted))), sep="\n\n")
    print(f"Wrote the figures and tables to {target}.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = new_parser("omod-redraw", "Draw figures and tables anew, with no new evaluation.")
    add = parser.add_argument
    add("source", type=Path, help="the folder of an evaluation or a gathered sweep, or its CSV")
    add("overrides", nargs="*", help="as in plots.width=3.5 plots.y=ser compare=ep snr_at.ber=1e-3")
    add("--output", type=Path, metavar="FOLDER", help="write there, and leave the source as it is")
    with short_errors():
        arguments = parser.parse_intermixed_args(argv)
        redraw(arguments.source, arguments.overrides, arguments.output)


if __name__ == "__main__":
    main()
