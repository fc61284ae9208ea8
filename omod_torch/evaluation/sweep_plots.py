"""The figures of a sweep: error rates against SNR, and against each setting that varies."""

from pathlib import Path

from omod_torch.evaluation import legends, plots, results


def write_all(
    rows: list[results.Row], keys: list[str], folder: Path, training: bool, style: plots.Style
) -> None:
    """`keys` name the sweep's jobs, which with `training` are models and otherwise evaluations."""
    if missing := [row for row in rows if row.get(style.x) is None]:
        raise ValueError(
            f"The results of job {missing[0]['job']} lack {style.x}: run its evaluation "
            "again, which only rewrites them"
        )
    _against_snr(rows, keys, folder, training, style)
    shown = [row for row in rows if "job" in row and row.get("in_range", True)]
    if len(keys) > 1 and all(sum(row.get(key) is not None for key in keys) <= 1 for row in shown):
        style.write(plots.panels(shown, keys), folder / "ber_vs_each")  # one setting at a time
        return
    for key in keys:
        if shown and all(type(row.get(key)) in (int, float) for row in shown):
            names = _names(shown, [k for k in keys if k != key], training)
            _against_setting(shown, names, key, folder, style)


def _names(rows: list[results.Row], keys: list[str], training: bool) -> list[str]:
    labels = [legends.label(row, keys) for row in rows]
    if training:  # a model's label is its detector's name already
        return [
            label if "job" in row else row["detector"]
            for row, label in zip(rows, labels, strict=True)
        ]
    return legends.curve_names(rows, labels)


def _against_snr(
    rows: list[results.Row], keys: list[str], folder: Path, training: bool, style: plots.Style
) -> None:
    curves = [
        row | {"curve": name or row["detector"]}
        for row, name in zip(rows, _names(rows, keys, training), strict=True)
    ]
    for rate in ("ber", "bler"):
        if any(row.get(rate) is not None for row in rows):
            having = [row for row in curves if row.get(rate) is not None]
            style.write(plots.curves(having, rate, style.x, "curve"), folder / f"{rate}_vs_snr")


def _against_setting(
    rows: list[results.Row], names: list[str], key: str, folder: Path, style: plots.Style
) -> None:
    several = len({row["snr_db"] for row in rows}) > 1
    points = [
        row | {"curve": f"{name} at {row['snr_db']:g} dB".strip() if several or not name else name}
        for row, name in zip(rows, names, strict=True)
    ]
    title = "" if several else f"At {rows[0]['snr_db']:g} dB"
    figure = plots.curves(points, "ber", key, "curve", title)
    style.write(figure, folder / f"ber_vs_{key.rpartition('.')[2]}")
