"""The checks that come before the work, whichever way an analysis is started.

Each stage would refuse these faults too, but perhaps only after hours of learning or sampling.
"""

from crugp.analysis.pipeline import Pipeline
from crugp.analysis.sequence import HINDCAST, PREDICT, PREPARE
from crugp.analysis.stage import Task
from crugp.analysis.where import areas_for, targets_for
from crugp.means.changes import resolve_changes
from crugp.progress import only_errors_from
from crugp.steps.map_targets import MapTargets
from crugp.steps.setup import check_transformable


def preflight(pipeline: Pipeline, *, knows_targets: bool = True) -> None:
    """Prepare the data, and refuse any setting that they rule out.

    `crugp.fit` does not yet know its targets, and leaves them to be checked when they are given.
    """
    settings = pipeline.settings
    observations = pipeline.result(Task(PREPARE))
    check_transformable(observations, settings)
    resolve_changes(settings.changes, observations, settings)
    if settings.learn_from:
        from crugp.analysis.stages.learn import check_has_model_in_time

        check_has_model_in_time(settings, pipeline.given.learn_from)
    if knows_targets:
        job = pipeline.job(PREDICT)
        MapTargets.of(targets_for(job), settings)
        if settings.boxes:
            areas_for(job)
    if settings.hindcast:
        from crugp.analysis.stages.hindcast import split_record

        with only_errors_from("crugp"):  # The hindcast itself gives its notes.
            split_record(pipeline.job(HINDCAST))
