"""The pattern stage: the slow change of the whole record, where only `learn_years` were learned.

The covariance then holds the pattern of those years alone. But the other years need their own
course, and their values tell the pattern as a month's values tell its map.
"""

from typing import Any

from crugp.analysis.pipeline import Job
from crugp.analysis.sequence import LEARN
from crugp.analysis.stages.learn import LearnedCovariance, with_own_pattern
from crugp.caching import fields_only
from crugp.inference.linalg import one_blas_thread


def run(job: Job) -> dict[str, Any] | None:
    """Return the fields of the whole record's `ChangePattern`."""
    with one_blas_thread():
        lasting = LearnedCovariance(with_own_pattern(job.result(LEARN), job)).lasting
    return fields_only(lasting.pattern) if lasting and lasting.pattern else None
