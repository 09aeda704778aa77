"""Whether part of a dense network's nugget belongs to each station's site, and so to the field.

Two stations in valleys, or on summits, share weather that the stations between them do not. The
background counts that as nugget, but the departure learns it. If the field is smooth, the departure
can hold it only as ripples, which lose some of it at the stations and spread it to places between
them. A kernel of next to no range lets it stay at the sites.
"""

from typing import NamedTuple

import numpy as np

from crugp.covariance.learned.model import Background, Shrinkage
from crugp.learning.departures import Anchoring
from crugp.learning.eras import ONE_LEFT_OUT, score_fold
from crugp.learning.folds import Folds
from crugp.learning.tasks import Map
from crugp.learning.trials import ErrorSums, repeats_for
from crugp.model.geometry import Array

# The share of the nugget that is tried as the sites' own. The rest stays noise, so that a station's
# nugget can still be learned.
_SITE_SHARE = 0.5
# The seasons and folds that are tried, and the trials of each. Both models meet the same trials,
# so a few tell them apart.
_PARTS_TRIED = 3
_TRIALS_A_PART = 5
# The sites' variance must cut the squared errors to this share. If the nugget is mere noise, it
# changes them little, but would put that noise into maps of the latent field.
_GAIN_NEEDED = 0.98


class AnchoredBackground(NamedTuple):
    """A background, with its whitener, and what moves a departure from the values to its field."""

    background: Background
    whitener: Array
    anchoring: Anchoring


def choose_site_variance(
    folds: Folds, background: Background, shrinkage: Shrinkage, run: Map
) -> AnchoredBackground:
    """Give the background a `site_variance` if that predicts the years left out clearly better.

    It is tried only for single stations at exact places, which lie so close that the field adds
    less than the nugget to what their neighbours leave unexplained.
    """
    history = folds.history
    anchors = history.sites.exact()

    def anchored(candidate: Background, whitener: Array) -> AnchoredBackground:
        features = candidate.between(history.sites, anchors) @ whitener
        anchoring = Anchoring(folds.frame, features, site_variance=candidate.site_variance)
        return AnchoredBackground(candidate, whitener, anchoring)

    whitener = background.whitener(anchors)
    plain = anchored(background, whitener)
    unexplained = 1 / np.vecdot(whitener, whitener)
    are_stations = history.sites.is_exact and (history.station_share == 1).all()
    if not are_stations or np.median(unexplained) > folds.frame.nugget:
        return plain

    candidate = background._replace(site_variance=_SITE_SHARE * folds.frame.nugget)
    with_sites = anchored(candidate, candidate.whitener(anchors))
    before, after = _squared_errors(folds, shrinkage, [plain, with_sites], run)
    return with_sites if after < _GAIN_NEEDED * before else plain


def _squared_errors(
    folds: Folds, shrinkage: Shrinkage, candidates: list[AnchoredBackground], run: Map
) -> list[float]:
    """Return each candidate's sum of squared errors, with one value left out at a time."""
    parts = folds.weighted_parts
    no_noise = np.zeros(1)
    tasks = []
    for part in parts[:: len(parts) // _PARTS_TRIED + 1]:
        steps = part.steps[:: len(part.steps) // _TRIALS_A_PART + 1]
        held_back = folds.held_back(part._replace(steps=steps))
        departure = folds.shrunk(part.season, shrinkage, without=part.fold)
        repeats = repeats_for(_TRIALS_A_PART, len(steps))
        for _, _, anchoring in candidates:
            tasks.append((held_back, folds.frame.values, anchoring, departure, no_noise, repeats))
    squares = [
        ErrorSums.unstacked(result["sums"]).squares[:, ONE_LEFT_OUT].sum()
        for result in run(score_fold, tasks, len(tasks))
    ]
    return np.reshape(squares, (-1, len(candidates))).sum(0).tolist()
