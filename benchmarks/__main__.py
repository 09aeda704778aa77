"""Run each row in a process of its own, and write its results into the docs."""

import argparse
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
# Each row's module, and the cores that it and its peers may use.
ROWS = {
    "gradient": ("hmc", 1),
    "sampling": ("hmc", 1),
    "kile": ("kriging", 1),
    "fixed": ("kriging", 1),
    "kale": ("kriging", 1),
    "accuracy": ("large", 1),
    "nemo": ("large", 1),
    "scaling": ("large", 2),
    "million": ("large", 2),
    "points_workflow": ("large", 2),
    "large_hmc": ("large", 2),
    "global_hmc": ("hmc", 2),
    "record": ("pipeline", 2),
    "learned_record": ("pipeline", 2),
    "workers": ("pipeline", 2),
    "examples": ("pipeline", 2),
    "workflow": ("pipeline", 2),
    "coverage": ("coverage", 1),
    "annual_means": ("annual", 1),
    "warming_trends": ("trends", 1),
    "control_trends": ("trends", 1),
    "simulated_trends": ("trends", 1),
    "broad_patterns": ("trends", 1),
    "stations": ("stations", 2),
    "unseen_stations": ("stations", 1),
    "thinned_stations": ("stations", 1),
    "gaps_1980s": ("gaps", 1),
    "gaps_2000s": ("gaps", 1),
    "gaps_summers": ("gaps", 1),
    "gaps_sea": ("gaps", 1),
    "gaps_means": ("gaps", 1),
    "heaton": ("skill", 1),
    "colorado": ("skill", 1),
    "sic97": ("skill", 1),
}
THREADS = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; default: all")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no row is named {min(unknown)}")
    if options.here:
        run_here(*options.rows)
        return
    command = [sys.executable, "-m", "benchmarks", "--here"]
    rows = options.rows or ROWS
    failed = [row for row in rows if subprocess.call([*command, row], env=os.environ | THREADS)]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


def run_here(row: str) -> None:
    module, cores = ROWS[row]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    measure = getattr(importlib.import_module(f"benchmarks.{module}"), row)
    for cells in measure():
        line = f"| {' | '.join(cells)} |"
        print(line, flush=True)
        # A result replaces the line of the docs that starts with the same two cells.
        start = re.escape(f"| {cells[0]} | {cells[1]} |")
        for page in DOCS.glob("*.md"):
            text = page.read_text(encoding="utf-8")
            page.write_text(re.sub(f"(?m)^{start}.*$", line, text), encoding="utf-8")


if __name__ == "__main__":
    main()
