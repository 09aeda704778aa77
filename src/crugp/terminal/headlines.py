"""The last lines of a run: where each report is, and how well its methods predict."""

import csv
import os
from pathlib import Path

# The first that an analysis has is its headline.
_SCHEMES = {"held-out": "held-out values", "leave-one-out": "values, each left out in turn"}


def headline(report: Path, level: float) -> str:
    """The report's path, over the scores beside it, whose intervals are at this `level`."""
    lines = [f"Report: {os.path.relpath(report)}"]
    with report.with_name("scores.csv").open(encoding="utf-8", newline="") as file:
        scores = list(csv.DictReader(file))
    for scheme, words in _SCHEMES.items():
        if rows := [row for row in scores if row["scheme"] == scheme]:
            fewest, most = (pick(int(row["n"]) for row in rows) for pick in (min, max))
            count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
            lines.append(f"  Scores on {count} {words}:")
            lines.append(_row("", "RMSE", "CRPS", f"within {100 * level:g}% intervals"))
            for row in rows:
                rmse, crps, share = (float(row[k] or "nan") for k in ("rmse", "crps", "coverage"))
                numbers = *(f"{x:#.4g}".rstrip(".") for x in (rmse, crps)), f"{share:.1%}"
                lines.append(_row(row["method"].upper(), *numbers))
            break
    return "\n".join(lines)


def _row(method: str, rmse: str, crps: str, coverage: str) -> str:
    return f"  {method:<6}{rmse:>10}{crps:>10}{coverage:>23}"
