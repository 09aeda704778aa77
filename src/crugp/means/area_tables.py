"""The methods' area means, as a dataset and as a table."""

import pandas as pd
import xarray as xr

from crugp.means.areas import Area
from crugp.means.plain_means import plain_means
from crugp.output.datasets import area_dataset
from crugp.steps.periods import labels_of
from crugp.steps.provenance import provenance
from crugp.steps.reconstruction import Summaries


def area_means(summaries: Summaries, areas: dict[str, Area]) -> xr.Dataset:
    """What `area_means.nc` holds: each method's means, beside the plain mean of the data."""
    setup, _ = summaries[0]
    plain = plain_means(setup.observations, areas)
    dataset = area_dataset(
        means={each.method: summary["area_means"] for each, summary in summaries},
        share_mapped={name: area.share_mapped for name, area in areas.items()},
        plain=plain.mean,
        coverage=plain.coverage,
        observations=setup.observations,
        settings=setup.settings,
    )
    if any(area.domain for area in areas.values()):
        attrs = {"long_name": "share of the mapped area inside the domain", "units": "1"}
        dataset["domain_fraction"] = "area", [area.share_inside for area in areas.values()], attrs
    origin = provenance(setup.observations, setup.settings)
    return dataset.assign_attrs(origin | {"title": "Area means"})


def area_table(means: xr.Dataset) -> pd.DataFrame:
    """Monthly or annual area means as a table, with a row for each method, area and period."""
    columns = ["estimate", "sd", "lower", "upper", "observed_mean", "coverage", "share_mapped"]
    labels = {
        "method": means["method_name"].values,
        "area": means["area_name"].values,
        "time": labels_of(means),
    }
    table = means.assign_coords(labels)[columns].to_dataframe(list(labels))
    return table[columns].rename_axis(index={"time": "period"}).reset_index()
