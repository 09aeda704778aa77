"""The last lines of a run: where each report is, its changes, and how well its methods predict."""

import csv
import os
import textwrap
from pathlib import Path

from crugp.config.analysis import leading
from crugp.output.change_words import WHAT_THE_INTERVALS_MEAN, StatedChange
from crugp.text import printable

# The first that an analysis has is its headline.
_SCHEMES = {"held-out": "held-out values", "leave-one-out": "values, each left out in turn"}


def headline(report: Path, level: float, is_learned: bool = False) -> str:
    """The report's path, over any changes and the scores, whose intervals are at this `level`."""
    lines = [f"Report: {os.path.relpath(report)}"]
    lines += _changes(report.parent, level)
    rows, scored = _best_evidence(report.parent)
    if not rows:
        return "\n".join(lines)
    counts = [int(row["n"]) for row in rows.values()]
    count = " to ".join(f"{n:,}" for n in dict.fromkeys([min(counts), max(counts)]))
    width = max(6, *map(len, rows))
    lines.append(f"  Scores on {count} {scored}:")
    lines.append(_row(" " * width, "RMSE", "CRPS", f"within {100 * level:g}% intervals"))
    for name, row in rows.items():
        coverage = f"{float(row['coverage'] or 'nan'):.1%}"
        lines.append(_row(name.ljust(width), _digits(row["rmse"]), _digits(row["crps"]), coverage))
    if is_learned and scored == _SCHEMES["leave-one-out"]:
        lines.append(
            "  These were learned from, which flatters them. Set `hindcast` for a fair test."
        )
    return "\n".join(lines)


def _changes(folder: Path, level: float) -> list[str]:
    """The lines on each change of the first area's mean, by the method that the report maps."""
    rows = _read(folder / "area_changes.csv")
    if not rows:
        return []
    method = leading(row["method"] for row in rows)
    area = rows[0]["area"]
    where = "the whole map" if area == "region" else area
    lines = [f"  Changes over {where}, by {method.upper()}:"]
    for row in rows:
        if row["method"] == method and row["area"] == area:
            numbers = (float(row[name] or "nan") for name in ("estimate", "lower", "upper"))
            change = StatedChange(row["change"], row["units"], *numbers)
            lines.append("    " + "".join(change.sentence(f"{100 * level:g}%")))
    lines += textwrap.wrap(WHAT_THE_INTERVALS_MEAN, 80, initial_indent="  ", subsequent_indent="  ")
    return [printable(line) for line in lines]


def _digits(cell: str) -> str:
    return f"{float(cell or 'nan'):#.4g}".rstrip(".")


def _best_evidence(folder: Path) -> tuple[dict[str, dict[str, str]], str]:
    """Rows of scores by name, and what was scored. A hindcast says most of skill in the gaps."""
    rows = [row for row in _read(folder / "hindcast.csv") if row["zone"] == row["season"] == "all"]
    if rows:
        named = {f"{row['method'].upper()}, {row['covariance']}": row for row in rows}
        scored = f"values of {rows[0]['years']}, hidden by the gaps of {rows[0]['coverage_years']}"
        return named, scored
    scores = _read(folder / "scores.csv")
    for scheme, words in _SCHEMES.items():
        if named := {row["method"].upper(): row for row in scores if row["scheme"] == scheme}:
            return named, words
    return {}, ""


def _read(path: Path) -> list[dict[str, str]]:
    if not path.is_file():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def _row(name: str, rmse: str, crps: str, coverage: str) -> str:
    return f"  {name}{rmse:>10}{crps:>10}{coverage:>23}"
