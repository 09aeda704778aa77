"""The methods' area means, as a dataset and as a table."""

import pandas as pd
import xarray as xr

from crugp.means.areas import Area, plain_means
from crugp.output.datasets import area_dataset
from crugp.steps.periods import labels_of
from crugp.steps.provenance import provenance
from crugp.steps.reconstruction import Summaries


def area_means(summaries: Summaries, areas: dict[str, Area]) -> xr.Dataset:
    observations, settings = summaries[0][0].observations, summaries[0][0].settings
    means = {setup.method: summary["area_means"] for setup, summary in summaries}
    shares = {name: area.share_mapped for name, area in areas.items()}
    dataset = area_dataset(means, shares, *plain_means(observations, areas), observations, settings)
    if any(area.domain for area in areas.values()):
        attrs = {"long_name": "share of the mapped area inside the domain", "units": "1"}
        dataset["domain_fraction"] = "area", [area.share_inside for area in areas.values()], attrs
    return dataset.assign_attrs(provenance(observations, settings) | {"title": "Area means"})


def area_table(means: xr.Dataset) -> pd.DataFrame:
    columns = ["estimate", "sd", "lower", "upper", "observed_mean", "coverage", "share_mapped"]
    labels = {
        "method": means["method_name"].values,
        "area": means["area_name"].values,
        "time": labels_of(means),
    }
    table = means.assign_coords(labels)[columns].to_dataframe(list(labels))
    return table[columns].rename_axis(index={"time": "period"}).reset_index()
