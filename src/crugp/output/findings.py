"""What the tables of skill should make a user notice, in the words of the log and the report."""

from typing import Any

import pandas as pd

TOO_NARROW = "too narrow"
TOO_WIDE = "too wide"
# In standard deviations. No error of a sound model comes near it, and one such miss adds
# 20² / 2 = 200 to a sum of log scores that are usually about 1 each.
FAR_MISS = 20

# The schemes of testing, from the least like real gaps to the most.
_WHERE = {
    "leave-one-out": "leaving out one value",
    "blocks": "leaving out blocks",
    "held-out": "on the held-out values",
    "hindcast": "in the hindcast",
}
# An sd below this share of the usual one claims to know the value. An error of the usual size is
# then a far miss, so the sd is to blame and not the value.
_CERTAIN = 1 / FAR_MISS


def coverage_findings(zones: pd.DataFrame, level: float, is_learned: bool) -> dict[str, str]:
    """Say, for each method whose intervals are clearly off, where, by how much and what to try.

    `zones` has the rows of `zone_scores.csv`, and `level` is the share that intervals should hold.
    Of the schemes that give a verdict, only the one most like real gaps is reported.
    """
    if zones.empty:
        return {}
    if is_learned:
        advice = "Allow for that where you use them."
    else:
        advice = "One variance does not suit every place and season: try `covariance: learned`."
    found = {}
    for method, rows in zones[zones["verdict"] != ""].groupby("method", sort=False):
        scheme = max(rows["scheme"], key=list(_WHERE).index)
        by_verdict = rows[rows["scheme"] == scheme].groupby("verdict")
        parts = [_coverages(str(verdict), judged, level) for verdict, judged in by_verdict]
        start = f"{_WHERE[scheme].capitalize()}, {100 * level:g}% intervals are"
        found[str(method)] = f"{start} {'; and '.join(parts)}. {advice}"
    return found


def miss_finding(row: Any) -> str:
    """Explain an absurd log score in a few sentences, from a row of `far_misses.csv`."""
    lon = (row.lon + 180) % 360 - 180
    east_or_west = "W" if lon < 0 else "E"
    north_or_south = "S" if row.lat < 0 else "N"
    place = f"{abs(lon):.4g}°{east_or_west} {abs(row.lat):.4g}°{north_or_south}"
    when = f" in {row.period}" if row.period else ""
    text = (
        f"{_WHERE[row.scheme].capitalize()}, {row.method.upper()} misses {row.far_misses:,} of "
        f"{row.n:,} values by over {FAR_MISS} sd. Its log score is {row.log_score:.3g}"
    )
    if row.far_misses < row.n:
        them = "them" if row.far_misses > 1 else "it"
        text += f", and {row.log_score_without:.3g} without {them}"
    text += f". At {place}{when} it predicts {row.estimate:.4g} for {row.value:.4g}"
    if claims_certainty(row):
        return (
            f"{text} and claims an sd of nearly 0: with no nugget and no location error, it takes "
            "another value at that place to be exact."
        )
    return f"{text}. Check that value, and whether the model suits the data."


def claims_certainty(row: Any) -> bool:
    """Tell whether the worst miss in a row of `far_misses.csv` comes of an sd of nearly 0."""
    return bool(row.sd_share < _CERTAIN)


def _coverages(verdict: str, rows: pd.DataFrame, level: float) -> str:
    """Give the verdict with each zone's worst season, or with the whole if no zone stands out."""
    is_a_zone = rows["zone"] != "all"
    named = rows[is_a_zone] if is_a_zone.any() else rows
    worst = []
    for zone, seasons in named.groupby("zone", sort=False):
        row = seasons.loc[(seasons["coverage"] - level).abs().idxmax()]
        place = {"all": "overall", "tropics": "in the tropics"}.get(str(zone), str(zone))
        if place[0].isdigit():  # The zone is a band between two latitudes.
            place = f"from {place}"
        season = "" if row["season"] == "all" else f" in {row['season']}"
        worst.append(f"{row['coverage']:.1%} {place}{season}")
    return f"{verdict}, holding {', '.join(worst)}"
