import climate
import numpy as np
import pytest

from crugp.learning.history import History
from crugp.learning.procedure import learn
from crugp.model.sites import Sites


@pytest.fixture(scope="session")
def history_of():
    def build(values, sites=None, share=1.0, errors=0.0, first=1901):
        sites = Sites.on_sphere(climate.POINTS) if sites is None else sites
        layers = (np.broadcast_to(layer, values.shape) for layer in (share, errors))
        years = first + np.arange(len(values))
        return History(sites, len(sites), values, *layers, years, 0 * years)

    return build


@pytest.fixture(scope="session")
def learned(history_of):
    """From 80 years, with a fifth of the values missing."""
    values = climate.simulate(climate.POINTS, [1] * 80)
    values[np.random.default_rng(1).random(values.shape) < 0.2] = np.nan
    return learn(history_of(values))
