"""Whether a learned covariance describes the values that it is about to be used on."""

import hashlib
import json
import logging
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import chdtri

from crugp.analysis.learn_record import season_of
from crugp.config.analysis import Analysis
from crugp.covariance.learned.model import Learned
from crugp.data.time.axis import MONTH_NAMES
from crugp.data.units import temperature_scale
from crugp.errors import InputError
from crugp.output.datasets import modelled_units
from crugp.steps.setup import Setup

log = logging.getLogger(__name__)

# A sample of the steps and of their values tells a spread that is far off, at little cost.
_STEPS_SAMPLED = 5
_VALUES_SAMPLED = 200
# Single months of CRUTEM spread up to 1.6 times as much as their own covariance expects, and
# Fahrenheit taken for Celsius spreads 1.8 times as much.
_SPREAD_MATTERS = 1.7
_CHANCE = 0.001  # A spread that chance gives more often than this is not held against the values.
_FAR_FROM_ZERO = 10  # In typical sds. No anomaly gets there, but a temperature in kelvin does.


class _Comparison(NamedTuple):
    """Some values beside what a covariance expects of them.

    Attributes
    ----------
    spread_ratio
        The values' sd about each field's own mean, over the expected one.
    is_spread_off
        Whether that is too far from one for chance, and far enough to matter.
    level
        The typical distance of a field's mean from zero, in units of one value's sd.
    share_far
        The share of the values that lie far from every place that was learned from.
    """

    spread_ratio: float
    is_spread_off: bool
    level: float
    share_far: float


def check_suits(covariance: xr.Dataset, setup: Setup) -> None:
    """Refuse a covariance of another kind of values, and warn of one that may not suit them."""
    assert setup.learned is not None
    name = setup.settings.learn_from or setup.observations.attrs["source"]
    if setup.settings.learn_from:
        _check_kind(covariance, setup, name)
    elif covariance.attrs.get("held_out", "") != held_out_mark(setup.observations, setup.settings):
        raise InputError(
            f"{name}: its gaps change, so `thin` would draw other stations to learn from than to "
            "fit, and learn from values that it scores on. Use `holdout`, or `hindcast`."
        )
    _check_months(setup.learned, setup, name)
    if setup.settings.learn_from and (found := _compare(setup.learned, setup)):
        _check_anomalies(covariance, setup, found, name)
        _warn_if_unlike(found, name)


def check_units(theirs: str, ours: str, name: str) -> None:
    """Refuse other units. A difference of 1 K is one of 1 °C, and no units may be any."""
    spellings = {(temperature_scale(each) or each).replace("degC", "K") for each in (theirs, ours)}
    if len(spellings - {"1"}) > 1:
        raise InputError(f"{name} is in {theirs}, and the data in {ours}. Convert one of them.")


def season_name(record: xr.Dataset, settings: Analysis) -> str:
    """What each field is of: `monthly`, `yearly`, or the names of a season's months."""
    if settings.monthly:
        return "monthly"
    return " ".join(MONTH_NAMES[month - 1] for month in season_of(record, settings)) or "yearly"


def held_out_mark(record: xr.Dataset, settings: Analysis) -> str:
    """A hash of the places that `thin` holds out, or "" without `thin`."""
    if not settings.thin:
        return ""
    points = np.array([record["truth_lon"].values, record["truth_lat"].values])
    return hashlib.sha256(points.tobytes()).hexdigest()[:16]


def _check_kind(covariance: xr.Dataset, setup: Setup, name: str) -> None:
    """Refuse another transform, other periods or other units."""
    observations = setup.observations
    kinds: dict[str, tuple[object, str]] = {
        "transform": (covariance.attrs.get("transform"), setup.settings.transform)
    }
    if "year" in observations.coords:
        kinds["fields"] = covariance.attrs.get("season"), season_name(observations, setup.settings)
    for what, (theirs, ours) in kinds.items():
        if theirs != ours:
            raise InputError(
                f"{name} has the {what} {theirs!r}, and the data {ours!r}. Learn one for this "
                "analysis."
            )
    units, _ = modelled_units(observations, setup.settings)
    check_units(covariance["sd"].attrs["units"], units, name)


def _check_months(learned: Learned, setup: Setup, name: str) -> None:
    """Refuse values in a calendar month of which nothing was learned."""
    if not setup.settings.monthly:
        return
    months = setup.observations["month"].values
    for month in np.setdiff1d(months, learned.months):
        if setup.observations["observed"][months == month].count():
            raise InputError(
                f"{name} has no values in {MONTH_NAMES[month - 1]} to learn from. Leave that out "
                "of `months`, or set `learn_from` to a record that has it."
            )


def _check_anomalies(covariance: xr.Dataset, setup: Setup, found: _Comparison, name: str) -> None:
    """Refuse values that still hold their normals, if the covariance is one of anomalies."""
    ours = setup.observations.attrs
    theirs = covariance.attrs
    baseline = json.loads(theirs.get("settings", "{}")).get("baseline")
    if setup.settings.baseline or not theirs.get("is_anomaly"):
        return
    if ours["is_anomaly"] and not baseline:
        return
    is_too_wide = found.is_spread_off and found.spread_ratio > 1
    checksum = ours["source_sha256"]  # It is empty for data in memory.
    is_same_file = bool(checksum) and checksum == theirs.get("source_sha256")
    if is_too_wide or found.level > _FAR_FROM_ZERO or (is_same_file and not ours["is_anomaly"]):
        mend = "Set `baseline`"
        if baseline:
            mend = f"Set `baseline: {baseline[0]}-{baseline[1]}`, as when it was learned"
        raise InputError(
            f"{name} is a covariance of anomalies, and the values of {ours['source']} are not "
            f"anomalies. {mend}."
        )


def _warn_if_unlike(found: _Comparison, name: str) -> None:
    """Warn of a spread, or of places, that the covariance was not learned for."""
    if found.is_spread_off:
        log.warning(
            "%s: the values spread %.2g times as much as this covariance expects, so the "
            "intervals will be too %s. Check the units and `baseline`, or learn from these values.",
            name,
            found.spread_ratio,
            "narrow" if found.spread_ratio > 1 else "wide",
        )
    if found.share_far > 0.5:
        log.warning(
            "%s: %.0f%% of the values lie far from every place that it was learned at, where its "
            "sd is only a guess. Learn from a record that covers them.",
            name,
            100 * found.share_far,
        )


def _compare(learned: Learned, setup: Setup) -> _Comparison | None:
    """Compare a sample of the values with the covariance. None if no step has two values.

    For values y of covariance C, and H that removes their mean, the sum of squares y′Hy has the
    expectation tr(HCH). It is close to χ² with tr(HCH)² / tr((HCH)²) degrees of freedom
    (Satterthwaite's approximation).
    """
    anchors = KDTree(learned.anchor_sites.embedded)
    # Values between the anchors are no stranger to the covariance than the anchors are.
    spacing = anchors.query(anchors.data, k=2)[0][:, 1].max()
    reach = max(spacing, learned.background.smooth_range)
    squares = expected = expected_squared = 0.0
    levels = []
    distances = []
    chosen = np.unique(np.linspace(0, len(setup) - 1, _STEPS_SAMPLED).round().astype(int))
    for step in setup.steps(chosen):
        if len(step.data) < 2:
            continue
        rows = np.arange(0, len(step.data), len(step.data) // _VALUES_SAMPLED + 1)
        values = step.data.values[rows]
        model = setup.model(step.index)
        matrix = model.covariance.matrix(step.data.sites[rows], model.covariance.named(model.fixed))
        centred = matrix - matrix.mean(0) - matrix.mean(1, keepdims=True) + matrix.mean()
        unexpected = model.unexpected(step.data)[rows]
        squares += np.sum((unexpected - unexpected.mean()) ** 2)
        expected += np.trace(centred)
        expected_squared += np.sum(centred**2)
        levels.append(abs(values.mean()) / np.sqrt(matrix.diagonal().mean()))
        distances.append(anchors.query(step.data.sites.embedded[rows])[0])
    if not levels:
        return None
    freedom = expected**2 / expected_squared
    least, most = np.sqrt(chdtri(freedom, [1 - _CHANCE, _CHANCE]) / freedom)
    ratio = float(np.sqrt(squares / expected))
    return _Comparison(
        spread_ratio=ratio,
        is_spread_off=not min(least, 1 / _SPREAD_MATTERS) <= ratio <= max(most, _SPREAD_MATTERS),
        level=float(np.median(levels)),
        share_far=float(np.mean(np.concatenate(distances) > reach)),
    )
