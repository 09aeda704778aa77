"""Account for every row and place of a source: used, or left out and why."""

import logging
import math
from collections.abc import Mapping, Sequence
from enum import IntEnum
from itertools import compress

import numpy as np

from crugp.data.assemble.record import Record, Tally
from crugp.data.field import listing
from crugp.data.space.places import Indices, Points
from crugp.data.time.periods import Period

log = logging.getLogger(__name__)

# Losing more than this share of the stations to `min_fraction` earns a warning. Every real network
# loses some, so a lower share would warn of them all.
_WORRYING_LOSS = 0.25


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
    """Collects what `Recipe.make` did, and logs it. Its totals carry a `topic` for `inspect`."""

    def __init__(self, record: Record) -> None:
        self.record = record
        # Each place's best fate in any period.
        self.best_fate = np.full(record.size, Fate.NO_VALUE, np.int8)
        # By fate: how many of the source's values met it, and how many means of a place did.
        self.value_counts = np.zeros(len(Fate), np.int64)
        self.mean_counts = np.zeros(len(Fate), np.int64)
        self.empty_steps: set[int] = set()
        self.empty_periods: list[Period] = []
        self.periods_made = 0

    def add(self, periods: Sequence[Period], fates: np.ndarray, tally: Tally) -> None:
        """Count what became of some more periods. `fates` is shaped (period, place)."""
        self.best_fate = np.minimum(self.best_fate, fates.min(axis=0))
        for fate in Fate:
            has_fate = fates == fate
            self.mean_counts[fate] += np.count_nonzero(has_fate)
            if fate != Fate.NO_VALUE:
                self.value_counts[fate] += tally.kept.sum(where=has_fate)
        # Values that were dropped one by one have a fate of their own, whatever their mean's is.
        lacking = tally.lacking.sum()
        self.value_counts[Fate.NO_COVARIATE] += lacking
        self.value_counts[Fate.NO_NORMAL] += tally.read.sum() - lacking - tally.kept.sum()
        self.empty_steps |= tally.empty_steps
        self.empty_periods += compress(periods, (fates != Fate.USED).all(axis=1))
        self.periods_made += len(periods)

    def report(self, periods: int) -> None:
        """Log the totals of rows and of places, and any losses that matter.

        `periods` is how many there are in all. Of a long series, only a sample has been made.
        """
        is_whole = self.periods_made == periods
        if self.record.field.rows:
            self._log_totals("Rows", "rows read", self._row_counts(is_whole))
        places = self.record.field.places
        is_stations = isinstance(places, Points) and not places.cell_size
        noun = "places" if is_stations else "cells"
        sampled = "" if is_whole else f", in {self.periods_made} of the {periods:,} fields"
        self._log_totals("Places", noun + sampled, self._place_counts())
        self._log_losses(is_stations, is_series=periods > 1)

    def _log_losses(self, is_stations: bool, is_series: bool) -> None:
        """Say what was left out for too few steps, a missing covariate or being a repeat."""
        origin = self.record.field.origin
        too_short = self.mean_counts[Fate.TOO_FEW_STEPS]
        with_data = self.mean_counts[: Fate.NO_VALUE].sum()
        if is_stations and too_short > _WORRYING_LOSS * with_data and self.value_counts[Fate.USED]:
            log.warning(
                "%s: %s of the stations with data are left out for having too few steps. Lower "
                "`min_fraction` to keep them. If they have moved, give each a `station` name.",
                origin,
                f"{too_short / with_data:.0%}",
            )
        elif too_short and is_series:
            log.info("%s: %s means of a place have too few steps.", origin, f"{too_short:,}")
        if lacking := self.value_counts[Fate.NO_COVARIATE]:
            log.warning(
                "%s: %s values lack one of the `covariates`, and are left out.",
                origin,
                f"{lacking:,}",
            )
        if repeats := self.mean_counts[Fate.REPEATED]:
            log.warning(
                "%s: %s values repeat another at the same place and time, and count once.",
                origin,
                f"{repeats:,}",
            )
        if self.empty_periods and is_series:
            labels = listing((period.label for period in self.empty_periods), most=6)
            log.info("%s: no value is left in %s.", origin, labels)

    def _row_counts(self, is_whole: bool) -> dict[str, int]:
        """Return how many of a table's rows met each end, by the words for that end."""
        rows = self.record.field.rows
        assert rows is not None
        cut = self.record.cut
        inside = int(rows.at_point[cut.window[0]][cut.index].sum())
        never_read = {"outside the `region`": int(rows.at_point.sum()) - inside, **rows.left_out}
        if not is_whole:
            return {"available to the series": inside} | never_read
        words = _WORDS | {Fate.TOO_FEW_STEPS: f"at places {_WORDS[Fate.TOO_FEW_STEPS]}"}
        counts = {words[fate]: int(self.value_counts[fate]) for fate in Fate}
        counts["outside the period"] = inside - int(self.value_counts.sum())
        return counts | never_read

    def _place_counts(self) -> dict[str, int]:
        """Return how many of the source's places met each end, by the words for that end."""
        places = self.record.field.places
        cut = self.record.cut
        read: Indices = np.union1d(np.flatnonzero(cut.index >= 0), cut.shared_place)
        by_fate = np.bincount(self.best_fate[read], minlength=len(Fate))
        unplaced = int(np.isnan(places.lon + places.lat).sum()) if isinstance(places, Points) else 0
        copies = len(cut.shared) - len(np.unique(cut.shared_place))
        return {words: int(by_fate[fate]) for fate, words in _WORDS.items()} | {
            "without a position": unplaced,
            "copies of another": copies,
            "outside the `region`": math.prod(places.shape) - len(read) - unplaced - copies,
        }

    def _log_totals(self, topic: str, noun: str, counts: Mapping[str, int]) -> None:
        """Log the sum of the counts, and then each that is not zero. "used" is always shown."""
        parts = ", ".join(f"{n:,} {why}" for why, n in counts.items() if n or why == "used")
        text = f"{sum(counts.values()):,} {noun}: {parts}."
        log.info("%s: %s", self.record.field.origin, text, extra={"topic": topic})
