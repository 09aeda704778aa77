"""What the tables of skill should make a user notice, in the words of the log and the report."""

from typing import Any

import pandas as pd

TOO_NARROW, TOO_WIDE = "too narrow", "too wide"
FAR_MISS = 20  # standard deviations

_WHERE = {
    "leave-one-out": "leaving out one value",
    "blocks": "leaving out blocks",
    "held-out": "on the held-out values",
    "hindcast": "in the hindcast",
}
_CERTAIN = 0.05  # An sd below this share of the usual one claims to know the value.


def coverage_findings(zones: pd.DataFrame, level: float, is_learned: bool) -> dict[str, str]:
    """For each method whose intervals are clearly off: where, by how much, and what to try."""
    found = {}
    if zones.empty:
        return {}
    for method, rows in zones[zones["verdict"] != ""].groupby("method", sort=False):
        # The schemes come in the order of how like real gaps they are.
        scheme = max(rows["scheme"], key=list(_WHERE).index)
        parts = [
            _coverages(str(verdict), some, level)
            for verdict, some in rows[rows["scheme"] == scheme].groupby("verdict")
        ]
        advice = (
            "Allow for that where you use them."
            if is_learned
            else "One variance does not suit every place and season: try `covariance: learned`."
        )
        start = f"{_WHERE[scheme].capitalize()}, {100 * level:g}% intervals are"
        found[str(method)] = f"{start} {'; and '.join(parts)}. {advice}"
    return found


def miss_finding(row: Any) -> str:
    """Why a log score is absurd, from a row of `far_misses.csv`."""
    lon = (row.lon + 180) % 360 - 180
    place = f"{abs(lon):.4g}°{'EW'[int(lon < 0)]} {abs(row.lat):.4g}°{'NS'[int(row.lat < 0)]}"
    text = (
        f"{_WHERE[row.scheme].capitalize()}, {row.method.upper()} misses {row.far_misses:,} of "
        f"{row.n:,} values by over {FAR_MISS} sd. Its log score is {row.log_score:.3g}"
    )
    if row.far_misses < row.n:
        text += (
            f", and {row.log_score_without:.3g} without {'them' if row.far_misses > 1 else 'it'}"
        )
    text += f". At {place}{f' in {row.period}' if row.period else ''} it predicts "
    text += f"{row.estimate:.4g} for {row.value:.4g}"
    if row.sd_share < _CERTAIN:
        return (
            f"{text} and claims an sd of nearly 0: with no nugget and no location error, it takes "
            "another value at that place to be exact."
        )
    return f"{text}. Check that value, and whether the model suits the data."


def _coverages(verdict: str, rows: pd.DataFrame, level: float) -> str:
    """Each zone's worst season, or the whole if no zone stands out."""
    named = rows[rows["zone"] != "all"] if (rows["zone"] != "all").any() else rows
    worst = []
    for zone, seasons in named.groupby("zone", sort=False):
        row = seasons.loc[(seasons["coverage"] - level).abs().idxmax()]
        place = {"all": "overall", "tropics": "in the tropics"}.get(str(zone), str(zone))
        place = f"from {place}" if place[0].isdigit() else place
        season = "" if row["season"] == "all" else f" in {row['season']}"
        worst.append(f"{row['coverage']:.1%} {place}{season}")
    return f"{verdict}, holding {', '.join(worst)}"
