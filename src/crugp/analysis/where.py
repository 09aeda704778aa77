"""The targets that an analysis maps and the areas that it averages, each read only once."""

from crugp.analysis.pipeline import Job
from crugp.analysis.sequence import PREPARE
from crugp.data.targets import Targets, targets_of
from crugp.means.areas import Area, areas_of


def targets_for(job: Job) -> Targets:
    """The places to map: those of `target`, or of the object given in its place."""
    return job.once(_read_targets)


def areas_for(job: Job) -> dict[str, Area]:
    """The areas to average over, by name. There are none if the targets are points."""
    return job.once(_find_areas)


def _read_targets(job: Job) -> Targets:
    return targets_of(job.settings, job.result(PREPARE), job.given.target)


def _find_areas(job: Job) -> dict[str, Area]:
    return areas_of(job.result(PREPARE), targets_for(job), job.settings)
