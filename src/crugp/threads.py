"""How many threads a job of the workflow can keep busy: one for each block of its work."""

import math

from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.inference.threaded import MOST_THREADS

# These mirror the stages, which are too slow to import in each job's Snakemake.
_STEPS_A_BLOCK, _VALUES_A_BLOCK, _USUAL_TARGETS, _DENSE_UP_TO = 12, 2**23, 10_000, 3000
_MOST = 16
_QUICK_CHAINS_UP_TO, _VALUES_A_THREAD = 100, 10_000


def for_series(settings: Analysis) -> int:
    return _threads(settings.fields / _STEPS_A_BLOCK)


def for_learning(settings: Analysis) -> int:
    """The work is split into five folds, or by calendar month."""
    return 8 if settings.monthly else 5


def for_fitting(settings: Analysis, values: int = 0) -> int:
    if settings.covariance == "learned":
        return 1
    if settings.pooled:
        return len(settings.months or range(12)) if settings.monthly else 1
    return max(for_series(settings), min(_threads(values / _VALUES_A_THREAD), MOST_THREADS))


def for_sampling(settings: Analysis, values: int, cores: int) -> int:
    """Each worker compiles the sampler, so where cores are few, quick chains take turns."""
    is_quick = settings.fields == 1 and values <= _QUICK_CHAINS_UP_TO and settings.draws == "auto"
    if is_quick and cores < settings.chains:
        return 1
    return _threads(settings.fields * settings.chains)


def for_predicting(settings: Analysis, method: str, values: int = 0) -> int:
    if settings.fields == 1 and values > _DENSE_UP_TO and method == KRIGING_OF[method]:
        return MOST_THREADS  # Vecchia's tiles run in threads.
    # No target is read yet. Many, or a covariate that varies, make each step a block.
    if method != KRIGING_OF[method] or isinstance(settings.target, str) or settings.covariates:
        return _threads(settings.fields)
    west, east, south, north = settings.region or (-180, 180, -90, 90)
    area = ((east - west) % 360 or 360) * (north - south)
    targets = math.ceil(area / settings.target**2) if settings.target else _USUAL_TARGETS
    steps = _VALUES_A_BLOCK // (targets * (5 + settings.members))
    return _threads(settings.fields / min(max(steps, 1), _STEPS_A_BLOCK))


def for_hindcasting(settings: Analysis) -> int:
    assert settings.hindcast
    years = settings.hindcast[0]
    tested = settings.model_copy(update={"years": years})
    samples = any(method != KRIGING_OF[method] for method in settings.methods_for(years))
    return max(
        for_learning(settings) if settings.covariance == "learned" else for_fitting(tested),
        _threads(tested.fields * settings.chains) if samples else for_series(tested),
    )


def _threads(blocks: float) -> int:
    return min(math.ceil(blocks), _MOST)
