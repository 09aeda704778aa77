"""The report stage: one page with the maps, the figures and the tables."""

from pathlib import Path

from crugp.analysis.pipeline import Job
from crugp.output.report import write_report


def run(job: Job) -> None:
    """Write `report.html` from the files beside it."""
    job.write("report.html", _write_page, job.settings.chosen_methods)


def _write_page(path: Path, methods: tuple[str, ...]) -> None:
    write_report(path.parent, methods)
