"""How many threads a job of the workflow can keep busy: one for each block of its work."""

import math

from crugp.analysis.stage import Workload
from crugp.config.analysis import SAMPLERS
from crugp.execution.blocks import count_blocks, steps_a_map_block
from crugp.inference.threaded import MOST_THREADS

_MOST_WORKERS = 16  # More would keep a job waiting in a cluster's queue for a whole node.
# The targets are not read while a run is planned. This is about the most that a default grid has.
_USUAL_TARGETS = 10_000
# Up to this many values, compiling the sampler takes about as long as running a short chain.
_QUICK_CHAINS_UP_TO = 100
# At so few places, learning or a hindcast takes seconds, much as starting Dask's workers does.
_FEW_PLACES = 500
_VALUES_A_THREAD = 10_000  # With fewer each, the threads of a fit mostly wait for Python's lock.


def for_series(work: Workload) -> int:
    """One for each block of steps."""
    return min(count_blocks(work.settings.fields), _MOST_WORKERS)


def for_learning(work: Workload) -> int:
    """The work is split into five folds, or by calendar month."""
    if _is_small(work) and not work.settings.learn_from:
        return 1
    return 8 if work.settings.monthly else 5


def for_fitting(work: Workload) -> int:
    """One for each block or pool of steps, or a few for the parts of one large field."""
    settings = work.settings
    if settings.covariance == "learned":
        return 1
    if settings.pooled:
        return settings.fields_a_year
    within_a_field = min(math.ceil(work.size.most_values / _VALUES_A_THREAD), MOST_THREADS)
    return max(for_series(work), within_a_field)


def for_sampling(work: Workload) -> int:
    """One for each chain. But each compiles the sampler, so on few cores quick ones take turns."""
    settings = work.settings
    is_small = settings.fields == 1 and work.size.most_values <= _QUICK_CHAINS_UP_TO
    if is_small and settings.draws == "auto" and (work.cores or 1) < settings.chains:
        return 1
    return min(settings.fields * settings.chains, _MOST_WORKERS)


def for_predicting(work: Workload) -> int:
    """One for each block of maps, or a few for the tiles of one large field."""
    settings = work.settings
    is_sampled = work.method in SAMPLERS
    if settings.fields == 1 and not is_sampled and _is_too_large_for_dense(work.size.most_values):
        return MOST_THREADS
    # A file of targets may be long, and a covariate may vary. Each step is then a block.
    if is_sampled or isinstance(settings.target, str) or settings.covariates:
        return min(settings.fields, _MOST_WORKERS)
    if work.cores == 1 and _is_small(work) and settings.target is None:
        return 1  # Other analyses keep the other cores busy, with no workers to start.
    targets = _USUAL_TARGETS
    if settings.target:
        west, east, south, north = settings.region or (-180, 180, -90, 90)
        width = (east - west) % 360 or 360
        targets = math.ceil(width * (north - south) / settings.target**2)
    length = steps_a_map_block(targets, settings.members)
    return min(count_blocks(settings.fields, length), _MOST_WORKERS)


def for_hindcasting(work: Workload) -> int:
    """As many as the most demanding of the stages that it runs on the tested years."""
    settings = work.settings
    assert settings.hindcast
    years = settings.hindcast[0]
    tested = work._replace(settings=settings.model_copy(update={"years": years}))
    to_fit = for_learning(tested) if settings.covariance == "learned" else for_fitting(tested)
    if set(settings.methods_for(years)) & set(SAMPLERS):
        return max(to_fit, min(tested.settings.fields * settings.chains, _MOST_WORKERS))
    return to_fit if _is_small(work) else max(to_fit, for_series(tested))


def for_drawing(work: Workload) -> int:
    """Two processes share the figures, unless other analyses can use the second core."""
    return min(work.cores or 2, 2)


def _is_small(work: Workload) -> bool:
    return 0 < work.size.places <= _FEW_PLACES


def _is_too_large_for_dense(values: int) -> bool:
    if not values:
        return False  # A run that is only being planned need not load SciPy.
    from crugp.inference.problem import DENSE_UP_TO

    return values > DENSE_UP_TO
