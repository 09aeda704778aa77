"""The `record` analysis's land mean beside Berkeley Earth's and CRUTEM5's.

python -m benchmarks.land_mean results/record land_mean.png
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.common import reference

ERAS = (1880, 1919), (1920, 1959), (1960, 2010)


def published() -> pd.DataFrame:
    """Both series by year and month, as anomalies from 1961–1990."""
    rows = np.loadtxt(reference("series/berkeley_land.txt"), comments="%", encoding="latin1")
    dates = pd.MultiIndex.from_arrays(rows[:, :2].T.astype(int), names=["Year", "Month"])
    berkeley = pd.Series(rows[:, 2], dates)
    berkeley = berkeley.sub(berkeley.loc[1961:1990].groupby("Month").mean(), level="Month")
    crutem = pd.read_csv(reference("series/crutem5_global.csv"), index_col=["Year", "Month"])
    return pd.DataFrame({"Berkeley Earth": berkeley, "CRUTEM5": crutem["Anomaly"]}).sort_index()


def main(results: str, picture: str) -> None:
    monthly, annual = (
        pd.read_csv(Path(results, name)).query("area == 'region'").set_index("period")
        for name in ("area_means.csv", "annual_area_means.csv")
    )
    others = published()
    monthly.index = pd.MultiIndex.from_tuples(
        [tuple(map(int, period.split("-"))) for period in monthly.index], names=others.index.names
    )
    for first, last in ERAS:
        ours, theirs = monthly.loc[first:last], others.loc[first:last]
        series = ours["estimate"], ours["observed_mean"], theirs["CRUTEM5"]
        apart = [each - theirs["Berkeley Earth"] for each in series]
        cells = [f"{d.std():.3f}" for d in apart] + [f"{d.mean():+.3f}" for d in apart[::2]]
        print(f"| {first}–{last} | {' | '.join(cells)} |")

    figure = Figure((10, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(annual.index, annual["lower"], annual["upper"], alpha=0.3, linewidth=0)
    axes.plot(annual["estimate"], label="crugp, with its 95% interval")
    for name, years in (
        others.groupby("Year").mean().loc[annual.index[0] : annual.index[-1]].items()
    ):
        axes.plot(years, linewidth=0.9, label=name)
    axes.set(xlabel="Year", ylabel="Land anomaly from 1961–1990 (K)")
    axes.legend()
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
