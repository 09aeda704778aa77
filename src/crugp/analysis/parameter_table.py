"""The table of fitted parameters and covariates' slopes: what `parameters.csv` holds."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from crugp.execution.blocks import Arrays
from crugp.output.datasets import parameter_units
from crugp.output.slopes import slopes_of
from crugp.steps.reconstruction import Summaries
from crugp.steps.setup import Setup


def parameter_table(summaries: Summaries) -> pd.DataFrame:
    """A row for each method, parameter and step. All the slopes come after the parameters."""
    parameters = [rows for pair in summaries for rows in _parameter_rows(*pair)]
    slopes = [rows for pair in summaries for rows in _slope_rows(*pair)]
    return pd.concat(parameters + slopes, ignore_index=True)


def _parameter_rows(setup: Setup, summary: Arrays) -> Iterator[pd.DataFrame]:
    """Yield a table for each parameter of one method, with a row a step."""
    units_of = parameter_units(setup.observations, setup.settings, setup.parameters)
    for column, (name, units) in enumerate(units_of.items()):
        yield _steps_of(setup).assign(
            parameter=name,
            estimate=summary["parameters"][:, column],
            se=summary["standard_errors"][:, column],
            on_boundary=np.where(summary["on_boundary"][:, column], "true", "false"),
            fixed="true" if name in setup.model(0).fixed else "false",
            units=units,
        )


def _slope_rows(setup: Setup, summary: Arrays) -> Iterator[pd.DataFrame]:
    for column, slope in enumerate(slopes_of(setup.observations, setup.settings)):
        yield _steps_of(setup).assign(
            parameter=slope.name,
            estimate=summary["slopes"][:, 0, column],
            se=summary["slopes"][:, 1, column],
            on_boundary="false",
            fixed="false",
            units=slope.units,
        )


def _steps_of(setup: Setup) -> pd.DataFrame:
    labels = [period.label for period in setup.periods]
    return pd.DataFrame({"method": setup.method, "period": labels})
