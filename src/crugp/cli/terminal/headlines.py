"""The last lines of a run: where each report is, and how well its methods predict."""

import csv
import os
from pathlib import Path

# The first that an analysis has is its headline.
_SCHEMES = {"held-out": "held-out values", "leave-one-out": "values, each left out in turn"}


def headline(report: Path, level: float, is_learned: bool = False) -> str:
    """The report's path, over the scores beside it, whose intervals are at this `level`."""
    lines, (rows, words) = [f"Report: {os.path.relpath(report)}"], _best_evidence(report.parent)
    if rows:
        fewest, most = (pick(int(row["n"]) for row in rows.values()) for pick in (min, max))
        count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        width = max(6, *(len(name) for name in rows))
        lines.append(f"  Scores on {count} {words}:")
        lines.append(_row(" " * width, "RMSE", "CRPS", f"within {100 * level:g}% intervals"))
        for name, row in rows.items():
            rmse, crps, share = (float(row[k] or "nan") for k in ("rmse", "crps", "coverage"))
            numbers = *(f"{x:#.4g}".rstrip(".") for x in (rmse, crps)), f"{share:.1%}"
            lines.append(_row(name.ljust(width), *numbers))
        if is_learned and words == _SCHEMES["leave-one-out"]:
            lines.append(
                "  These were learned from, which flatters them. Set `hindcast` for a fair test."
            )
    return "\n".join(lines)


def _best_evidence(folder: Path) -> tuple[dict[str, dict[str, str]], str]:
    """Rows of scores by name, and what was scored. A hindcast says most of skill in the gaps."""
    if rows := [
        row for row in _read(folder / "hindcast.csv") if row["zone"] == row["season"] == "all"
    ]:
        named = {f"{row['method'].upper()}, {row['covariance']}": row for row in rows}
        return (
            named,
            f"values of {rows[0]['years']}, hidden by the gaps of {rows[0]['coverage_years']}",
        )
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
