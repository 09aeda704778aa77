"""The stages of an analysis, in order: what each reads, which keys it uses, and what it writes.

The workflow's rules and receipts, and the paths that are guarded, all follow from this table.
"""

from pathlib import Path

from crugp.analysis import threads
from crugp.analysis.stage import Stage, always, keys_deciding
from crugp.config.analysis import METHODS, SAMPLERS, STAGE_KEYS, Analysis
from crugp.config.keys import Decides
from crugp.data.fetch.inputs import learning_files, source_files, target_files


def _is_learned(settings: Analysis) -> bool:
    return settings.covariance == "learned"


def _learns_from_some_years(settings: Analysis) -> bool:
    return bool(settings.learn_years) and not settings.learn_from


def _has_hindcast(settings: Analysis) -> bool:
    return settings.hindcast is not None


def _has_learned_hindcast(settings: Analysis) -> bool:
    return _has_hindcast(settings) and _is_learned(settings)


def _has_every_month(settings: Analysis) -> bool:
    return settings.fields_a_year == 12


def _may_lack_persistence(settings: Analysis) -> bool:
    """A covariance that is learned afresh has its own, but `learn_from` may name an old one."""
    return _has_every_month(settings) and (not _is_learned(settings) or bool(settings.learn_from))


def _has_changes(settings: Analysis) -> bool:
    return bool(settings.changes)


def _sums_years(settings: Analysis) -> bool:
    return _has_every_month(settings) or _has_changes(settings)


def _for_maps(settings: Analysis) -> Analysis:
    """The maps of single steps do not depend on which `changes` are taken of them."""
    return settings.only(STAGE_KEYS[Decides.PREDICT] - {"changes"})


def _source_and_learning_files(settings: Analysis) -> list[Path]:
    return source_files(settings) + learning_files(settings)


PREPARE = Stage(
    name="prepare_observations",
    log="prepare",
    module="prepare",
    settings=keys_deciding(Decides.PREPARE),
    reads=source_files,
    result_file="observations.nc",
    writes=("observations.nc",),
)
LEARN = Stage(
    name="learn_covariance",
    log="learn",
    module="learn",
    settings=keys_deciding(Decides.LEARN),
    applies=_is_learned,
    reads=_source_and_learning_files,
    result_file="covariance.nc",
    writes=("covariance.nc",),
    threads=threads.for_learning,
)
PATTERN = Stage(
    name="fit_pattern",
    log="pattern",
    module="pattern",
    settings=keys_deciding(Decides.LEARN),
    applies=_learns_from_some_years,
    needs=(LEARN,),
    reads=_source_and_learning_files,
    result_file="work/pattern.npz",
)
_LEARNED = (LEARN, PATTERN)
FIT = Stage(
    name="fit_parameters",
    log="{method}_fit",
    module="fit",
    settings=keys_deciding(Decides.FIT),
    methods=("kile", "kale"),
    needs=(PREPARE, *_LEARNED),
    result_file="work/{method}_fit.npz",
    threads=threads.for_fitting,
    priority=2,
)
SAMPLE = Stage(
    name="sample_chain",
    log="{method}_chains",
    module="sample",
    settings=keys_deciding(Decides.SAMPLE),
    methods=SAMPLERS,
    needs=(PREPARE, *_LEARNED, FIT),
    result_file="work/{method}_chains.npz",
    threads=threads.for_sampling,
    priority=1,  # The longest jobs start first, so that no core waits for them at the end.
)
PERSIST = Stage(
    name="fit_persistence",
    log="{method}_persist",
    module="persist",
    settings=keys_deciding(Decides.FIT),
    applies=_may_lack_persistence,
    methods=("kile", "kale"),
    needs=(PREPARE, *_LEARNED, FIT),
    result_file="work/{method}_persistence.npz",
    priority=2,
)
_FITTED = (PREPARE, *_LEARNED, FIT, SAMPLE)
HINDCAST = Stage(
    name="run_hindcast",
    log="hindcast",
    module="hindcast",
    settings=Analysis.for_hindcast,
    applies=_has_hindcast,
    reruns=_FITTED,
    reads=_source_and_learning_files,
    result_file="work/hindcast.npz",
    threads=threads.for_hindcasting,
)
PREDICT = Stage(
    name="predict_field",
    log="{method}_predict",
    module="predict",
    settings=_for_maps,
    methods=METHODS,
    needs=(*_FITTED, PERSIST),
    reads=target_files,
    result_file="work/{method}_summary.npz",
    writes=("{method}.nc",),
    threads=threads.for_predicting,
    priority=2,  # Kriging's maps are quick, and then come before the chains.
)
POSTERIOR = Stage(
    name="collect_posterior",
    log="{method}_posterior",
    module="posterior",
    settings=_for_maps,
    methods=SAMPLERS,
    needs=_FITTED,
    writes=("{method}_posterior.nc",),
)
ANNUAL = Stage(
    name="average_years",
    log="{method}_annual",
    module="annual",
    settings=keys_deciding(Decides.PREDICT),
    applies=_sums_years,
    methods=METHODS,
    needs=(PREPARE, *_LEARNED, FIT, PERSIST, PREDICT),
    reads=target_files,
    may_write={"{method}_annual.nc": _has_every_month, "{method}_changes.nc": _has_changes},
    threads=threads.for_series,
)
COMPARE = Stage(
    name="compare_methods",
    log="compare",
    module="compare",
    settings=keys_deciding(Decides.CHOOSE),
    needs=(PREPARE, *_LEARNED, PERSIST, HINDCAST, PREDICT, ANNUAL),
    reads=target_files,
    writes=(
        "differences.nc",
        "parameters.csv",
        "scores.csv",
        "calibration.csv",
        "variogram.csv",
        "zone_scores.csv",
        "coverage_map.csv",
        "far_misses.csv",
    ),
    may_write={
        "hindcast.csv": _has_hindcast,
        "hindcast_regions.csv": _has_learned_hindcast,
        "area_means.nc": always,
        "area_means.csv": always,
        "annual_area_means.nc": _has_every_month,
        "annual_area_means.csv": _has_every_month,
        "persistence.csv": _has_every_month,
        "area_changes.nc": _has_changes,
        "area_changes.csv": _has_changes,
    },
)
_DRAWN_FROM = (PREPARE, LEARN, PREDICT, POSTERIOR, ANNUAL, COMPARE)
DRAW = Stage(
    name="draw_figures",
    log="draw",
    module="draw",
    settings=keys_deciding(Decides.CHOOSE),
    needs=_DRAWN_FROM,
    writes=("figures/data.png",),  # Which other figures there are depends on the results.
    threads=threads.for_drawing,
)
REPORT = Stage(
    name="write_report",
    log="report",
    module="report",
    settings=keys_deciding(Decides.CHOOSE),
    needs=(*_DRAWN_FROM, DRAW),
    writes=("report.html",),
)

STAGES = (
    PREPARE,
    LEARN,
    PATTERN,
    FIT,
    PERSIST,
    SAMPLE,
    HINDCAST,
    PREDICT,
    POSTERIOR,
    ANNUAL,
    COMPARE,
    DRAW,
    REPORT,
)


def input_files(settings: Analysis) -> list[Path]:
    """Every file of the user's that any stage reads. A missing one is refused."""
    readers = dict.fromkeys(stage.reads for stage in STAGES if stage.applies(settings))
    return list(dict.fromkeys(file for reads in readers for file in reads(settings)))
