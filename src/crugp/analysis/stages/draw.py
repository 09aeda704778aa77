"""The draw stage: every figure that the results allow."""

from crugp.analysis.pipeline import Job
from crugp.output.figures.draw import draw_all


def run(job: Job) -> None:
    """Draw from the folder of results into its `figures/`."""
    figures = job.path("figures")
    assert figures is not None
    folder = figures.parent
    drawn = draw_all(folder, job.settings.chosen_methods, job.runner.cores)
    job.written.update(path.relative_to(folder).as_posix() for path in drawn)
