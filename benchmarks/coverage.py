"""Do intervals of cell means and area means hold 95% of a simulated truth?

The truth is a field on a lattice of 0.5° over the northern hemisphere, simulated exactly and
without crugp's code. A cell's or an area's true mean is that of the lattice.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import crugp
from benchmarks.common import Rows, reference

TRUE = {"tau2": 1.0, "beta": 7e-4, "nugget": 0.05}
LON, LAT = np.arange(-179.75, 180, 0.5), np.arange(0.25, 90, 0.5)
BOXES = {
    "one cell": [5, 10, 45, 50],
    "eight cells": [0, 20, 45, 55],
    "a continent": [-10, 60, 35, 70],
    "the Arctic": [-180, 180, 65, 90],
    "a hemisphere": [-180, 180, 0, 90],
}


def worlds(count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Fields shaped (lat, lon). Each wave round the globe is independent of the others."""
    lat, gap = np.radians(LAT), np.radians(LON - LON[0])[: len(LON) // 2 + 1, None, None]
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin(gap / 2) ** 2
    haversine = np.minimum(np.sin((lat[:, None] - lat) / 2) ** 2 + across, 1)
    half = TRUE["tau2"] * np.exp(-TRUE["beta"] * 2 * 6371 * np.arcsin(np.sqrt(haversine)))
    spectra = np.fft.hfft(half, axis=0)[: len(gap)] + 1e-9 * np.eye(len(lat))
    roots = np.linalg.cholesky(spectra * len(LON) / 2)
    roots[[0, -1]] *= 2**0.5  # These two waves have no sine.
    for start in range(0, count, 50):
        waves = roots @ rng.standard_normal((len(gap), len(lat), 2 * min(50, count - start)))
        yield from np.fft.irfft(waves.view(complex).T)


def box_mean(world: np.ndarray, box: list[int]) -> float:
    rows, columns = (box[2] < LAT) & (box[3] > LAT), (box[0] < LON) & (box[1] > LON)
    return np.average(world[rows][:, columns].mean(1), weights=np.cos(np.radians(LAT[rows])))


def cell_means(world: np.ndarray) -> np.ndarray:
    weights = np.cos(np.radians(LAT)).reshape(-1, 10, 1)
    return (world.reshape(18, 10, 72, 10).mean(3) * weights).sum(1) / weights.sum(1)


def experiment(
    steps: int, counts: np.ndarray | None, boxes: dict[str, list[int]], **settings: Any
) -> dict[str, np.ndarray]:
    """Standardised errors of KALE, with parameters pooled over the steps.

    With `counts` for each 5° cell, that many stations fall anywhere in it, afresh in each step,
    and only their mean is known. Without, there are 12 stations in Europe, at known places.
    """
    rng, tables, truths, cells = np.random.default_rng(0), [], [], []
    stations = rng.integers([70, 340], [140, 480], (12, 2)).T
    for year, world in enumerate(worlds(steps, rng), start=1):
        if counts is not None:
            row, column = (np.repeat(k, counts[counts > 0]) for k in np.nonzero(counts))
            heights = np.cos(np.radians(LAT)).reshape(18, 10).cumsum(1)[row]
            within = (heights < rng.random((len(row), 1)) * heights[:, -1:]).sum(1)
            stations = np.array([10 * row + within, 10 * column + rng.integers(10, size=len(row))])
        values = world[*stations] + TRUE["nugget"] ** 0.5 * rng.standard_normal(len(stations[0]))
        place = {"lat": LAT[stations[0]], "lon": LON[stations[1]]}
        tables.append(pd.DataFrame(place | {"year": year + 1000, "anomaly": values}))
        truths.append([box_mean(world, box) for box in boxes.values()])
        cells.append(cell_means(world))
    data: Any = pd.concat(tables)
    if counts is not None:
        data, settings = _gridded(data), {"location_error": "cell", "counts": "n"} | settings
    shared = {
        "region": BOXES["a hemisphere"],
        "years": (1001, 1000 + steps),
        "target": 5,
        "domain": "all",
    }
    fitted = crugp.fit(data, pooled=True, variable="anomaly", **shared, **settings)
    means = fitted.area_means(boxes=boxes).sel(area=list(boxes))
    errors = dict(
        zip(boxes, ((means.estimate - np.transpose(truths)) / means.sd).values, strict=True)
    )
    mapped = fitted.predict(support="cell", intervals="normal")
    by_cell = ((mapped.estimate - np.array(cells)) / mapped.sd).values
    return {"each cell": by_cell[:, 7:14, 34:48] if counts is None else by_cell} | errors


def _gridded(table: pd.DataFrame) -> xr.Dataset:
    centres = table.assign(lat=table.lat // 5 * 5 + 2.5, lon=table.lon // 5 * 5 + 2.5)
    cells = centres.groupby(["year", "lat", "lon"]).anomaly.agg(anomaly="mean", n="count")
    grid = cells.to_xarray().reindex(lat=np.arange(2.5, 90, 5), lon=np.arange(-177.5, 180, 5))
    return grid.rename(year="time").assign_coords(
        time=("time", grid.year.values, {"units": "year"})
    )


def coverage() -> Rows:
    source = reference("crutem/crutem3_stations.tar.gz")
    month = {"years": 1900, "months": 1, "region": BOXES["a hemisphere"]}
    counts = crugp.fit(source, "kile", parameters=TRUE, **month).observations.counts[0]
    designs = {
        "`cell`, CRUTEM3's counts of January 1900": (1000, counts.fillna(0).values.astype(int)),
        "12 stations": (2000, None),
    }
    for name, design in designs.items():
        errors = experiment(*design, BOXES).values()
        yield name, f"{design[0]:,}", *(f"{np.mean(np.abs(z) < 1.96):.1%}" for z in errors)
