"""Account for every row and place of a source: used, or left out and why."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np

from crugp.data.assemble.record import Record, Tally
from crugp.data.field import listing
from crugp.data.space.places import Indices, Points
from crugp.data.time.periods import Period

log = logging.getLogger(__name__)


class Fate(IntEnum):
    """What became of a place in one period, the best first."""

    USED = 0
    HELD_OUT = 1
    REPEATED = 2
    NO_COVARIATE = 3
    NO_NORMAL = 4
    TOO_FEW_STEPS = 5
    NO_VALUE = 6


_WORDS = {
    Fate.USED: "used",
    Fate.HELD_OUT: "held out by `thin`",
    Fate.REPEATED: "repeating another at the same place",
    Fate.NO_COVARIATE: "without one of the `covariates`",
    Fate.NO_NORMAL: "without a `baseline`",
    Fate.TOO_FEW_STEPS: "with fewer steps than `min_fraction` asks",
    Fate.NO_VALUE: "without a value in the period",
}


class Ledger:
    """Collects what `Recipe.make` did. Its lines carry a `topic`, which `inspect` shows."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.best = np.full(record.size, Fate.NO_VALUE, np.int8)
        self.values = np.zeros(len(Fate), np.int64)
        self.means = np.zeros(len(Fate), np.int64)
        self.empty_steps: set[int] = set()
        self.empty_periods: list[Period] = []
        self.periods = 0

    def add(self, periods: Sequence[Period], fates: np.ndarray, tally: Tally) -> None:
        """`fates` is shaped (period, place)."""
        self.best = np.minimum(self.best, fates.min(axis=0))
        for fate in Fate:
            self.means[fate] += np.count_nonzero(has_it := fates == fate)
            if fate != Fate.NO_VALUE:
                self.values[fate] += tally.kept.sum(where=has_it)
        self.values[Fate.NO_NORMAL] += tally.read.sum() - tally.lacking.sum() - tally.kept.sum()
        self.values[Fate.NO_COVARIATE] += tally.lacking.sum()
        self.empty_steps |= tally.empty_steps
        is_empty = (fates != Fate.USED).all(axis=1)
        self.empty_periods += [each for each, no in zip(periods, is_empty, strict=True) if no]
        self.periods += len(periods)

    def report(self, periods: int) -> None:
        """`periods` is how many there are, of which a long series has had only a sample made."""
        is_whole = self.periods == periods
        if self.record.field.rows:
            self._say("Rows", "rows read", self._rows(is_whole))
        places = self.record.field.places
        is_stations = isinstance(places, Points) and not places.cell_size
        noun = "places" if is_stations else "cells"
        sampled = "" if is_whole else f", in {self.periods} of the {periods:,} fields"
        self._say("Places", noun + sampled, self._places())

        origin, lost = self.record.field.origin, self.means[Fate.TOO_FEW_STEPS]
        if is_stations and lost > self.means[: Fate.NO_VALUE].sum() / 4 and self.values[Fate.USED]:
            log.warning(
                "%s: %s of the stations with data are left out for having too few steps. Lower "
                "`min_fraction` to keep them. If they have moved, give each a `station` name.",
                *(origin, f"{lost / self.means[: Fate.NO_VALUE].sum():.0%}"),
            )
        elif lost and periods > 1:
            log.info("%s: %s means of a place have too few steps.", origin, f"{lost:,}")
        if lacking := self.values[Fate.NO_COVARIATE]:
            log.warning(
                "%s: %s values lack one of the `covariates`, and are left out.",
                *(origin, f"{lacking:,}"),
            )
        if repeats := self.means[Fate.REPEATED]:
            log.warning(
                "%s: %s values repeat another at the same place and time, and count once.",
                *(origin, f"{repeats:,}"),
            )
        if self.empty_periods and periods > 1:
            labels = listing((period.label for period in self.empty_periods), most=6)
            log.info("%s: no value is left in %s.", origin, labels)

    def _rows(self, is_whole: bool) -> dict[str, int]:
        rows, cut = self.record.field.rows, self.record.cut
        assert rows is not None
        inside = int(rows.at_point[cut.window[0]][cut.index].sum())
        counts = {"outside the `region`": int(rows.at_point.sum()) - inside, **rows.left_out}
        if not is_whole:
            return {"available to the series": inside} | counts
        words = _WORDS | {Fate.TOO_FEW_STEPS: f"at places {_WORDS[Fate.TOO_FEW_STEPS]}"}
        fates = {words[fate]: int(self.values[fate]) for fate in Fate}
        return fates | {"outside the period": inside - int(self.values.sum())} | counts

    def _places(self) -> dict[str, int]:
        places, cut = self.record.field.places, self.record.cut
        is_read: Indices = np.union1d(np.flatnonzero(cut.index >= 0), cut.shared_place)
        counts = Counter(dict(enumerate(np.bincount(self.best[is_read]).tolist())))
        unplaced = int(np.isnan(places.lon + places.lat).sum()) if isinstance(places, Points) else 0
        copies = len(cut.shared) - len(np.unique(cut.shared_place))
        return {words: counts[fate] for fate, words in _WORDS.items()} | {
            "without a position": unplaced,
            "copies of another": copies,
            "outside the `region`": math.prod(places.shape) - len(is_read) - unplaced - copies,
        }

    def _say(self, topic: str, noun: str, counts: Mapping[str, int]) -> None:
        parts = ", ".join(f"{n:,} {why}" for why, n in counts.items() if n or why == "used")
        text = f"{sum(counts.values()):,} {noun}: {parts}."
        log.info("%s: %s", self.record.field.origin, text, extra={"topic": topic})
