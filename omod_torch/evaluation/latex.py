"""Tables for LaTeX. They need no package, and every label in them stays text."""

import math
import re
from collections.abc import Mapping, Sequence

from omod_torch.evaluation.curves import axis_name
from omod_torch.evaluation.points import Row
from omod_torch.simulation import RATES

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_SIGNS = {"×": "times", "±": "pm", "≤": "leq", "≥": "geq", "≈": "approx", "≠": "neq", "∞": "infty"}
_SIGNS |= {"→": "rightarrow", "·": "cdot", "√": "surd", "µ": "mu"}
_SIGNS |= zip("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)
_WORDS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
_ESCAPES = {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"$\\{name}$" for c, name in _SIGNS.items()}
_ESCAPES |= {c: f"\\text{name}{{}}" for c, name in _WORDS.items()}
_ESCAPES |= {"|": r"\textbar{}", '"': r"\texttt{\char34}", "`": r"\`{}", "−": "$-$", "\u03bf": "o"}
_ESCAPES |= {c: f"$_{digit}$" for digit, c in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_ESCAPES |= {c: f"$^{digit}$" for digit, c in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_COUNTS = ("parameters", "frames", "bits", "seeds", "blocks")


def escape(text: str) -> str:
    """`text`, so that LaTeX prints it as it is."""
    escaped = "".join(_ESCAPES.get(c, c if c.isprintable() else " ") for c in text)
    escaped = re.sub(r"-(?=-)", "-{}", escaped)  # two would make a dash
    return f"{{}}{escaped}" if text.lstrip().startswith(("[", "*")) else escaped  # after a \\


def _number(value: float, digits: int = 3, power: bool = False) -> str:
    if math.isinf(value):
        return r"\infty" if value > 0 else r"-\infty"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if value and (power or not -3 <= int(exponent) < 5):
        return rf"{mantissa}\times10^{{{int(exponent)}}}"
    return f"{value:.{max(0, digits - 1 - int(exponent))}f}" if value else "0"


def cell(row: Row | None, y: str, intervals: bool = False) -> str:
    """A measure. An error rate with no errors is its upper bound."""
    if row is None or row.get(y) is None:
        return "--"
    if y in _COUNTS or y.endswith(("_errors", "_frames")):
        return f"${round(row[y]):,}$".replace(",", r"\,")
    if y not in RATES or row.get(f"{y}_high") is None:
        return f"${_number(row[y], 4 if y == 'gmi' else 3, y in (*RATES, 'flops'))}$"
    if not row[y]:
        return f"$<{_number(row[f'{y}_high'], 2, True)}$"
    ends = ", ".join(_number(row[f"{y}_{end}"], 2, True) for end in ("low", "high"))
    return f"${_number(row[y], 3, True)}$" + (f" $[{ends}]$" if intervals else "")


def tabular(head: Sequence[Sequence[str]], body: Sequence[Sequence[str]], left: int = 1) -> str:
    """From lines of cells that are LaTeX already. The first `left` columns hold names."""
    columns = "l" * left + "r" * (len(head[-1]) - left)
    parts = ["".join(" & ".join(line) + " \\\\\n" for line in lines) for lines in (head, body)]
    return "\\hline\n".join((f"\\begin{{tabular}}{{{columns}}}\n", *parts, "\\end{tabular}\n"))


def against_snr(curves: Mapping[str, Sequence[Row]], y: str, intervals: bool) -> str:
    """A line for each curve, and a column for each SNR."""
    snrs = sorted({row["snr_db"] for rows in curves.values() for row in rows})
    title, body = rf"\multicolumn{{{len(snrs)}}}{{c}}{{{escape(axis_name(y))}}}", []
    for name, rows in curves.items():
        by_snr = {row["snr_db"]: row for row in rows}
        body.append([escape(name), *(cell(by_snr.get(snr), y, intervals) for snr in snrs)])
    return tabular([["", title], ["SNR (dB)", *(f"${snr:g}$" for snr in snrs)]], body)


def of_measures(curves: Mapping[str, Sequence[Row]], ys: Sequence[str], intervals: bool) -> str:
    """A line for each curve, and a column for each measure: its range, if the SNRs differ in it."""

    def span(rows: Sequence[Row], y: str) -> str:
        ordered = sorted((row for row in rows if row.get(y) is not None), key=lambda row: row[y])
        ends = (cell(row, y, intervals) for row in ordered[:1] + ordered[-1:])
        return " to ".join(dict.fromkeys(ends)) or "--"

    body = [[escape(name), *(span(rows, y) for y in ys)] for name, rows in curves.items()]
    return tabular([["Detector", *(escape(axis_name(y)) for y in ys)]], body)


def of_comparisons(rows: Sequence[Row]) -> str:
    def line(row: Row) -> list[str]:
        names = ", ".join(filter(None, (row["detector"], row.get("run")))), row["against"]
        interval = f"$[{_number(row['ratio_low'])}, {_number(row['ratio_high'])}]$"
        p = f"${_number(row['p'], 2)}$" if row["p"] >= 1e-3 else "$<0.001$"
        found = ["--"] * 3 if row["ratio"] is None else [f"${_number(row['ratio'])}$", interval, p]
        return [*map(escape, names), f"${row['snr_db']:g}$", *found]

    head = ["Detector", "Against", "SNR (dB)", "Ratio", r"95\% interval", "$p$"]
    return tabular([head], [line(row) for row in rows], left=2)


def of_crossings(rows: Sequence[Row]) -> str:
    def decibels(value: float) -> str:
        return _number(value) if math.isinf(value) else f"{value:.2f}"

    def found(row: Row) -> str:
        if row["snr_db"] is None:
            return "--"
        return f"${decibels(row['snr_db'])}$ $[{decibels(row['low'])}, {decibels(row['high'])}]$"

    body: dict[str, dict[str, str]] = {}
    for row in rows:
        rate = next(rate for rate in RATES if row.get(rate))
        target = f"{rate.upper()} ${_number(row[rate], 2, True)}$".replace(r"1.0\times", "")
        name = ", ".join(filter(None, (row["detector"], row.get("run"))))
        body.setdefault(escape(name), {})[target] = found(row)
    targets = list(next(iter(body.values())))
    lines = [[name, *(cells.get(x, "--") for x in targets)] for name, cells in body.items()]
    return tabular([["SNR (dB) at", *targets]], lines)
