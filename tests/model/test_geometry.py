import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod

from crugp.model.correlation import CorrelationMatrix
from crugp.model.geometry import Sphere, quick_arc
from crugp.model.kernels import KERNELS
from crugp.model.sites import Sites

GLOBE = Geod(a=6371e3, f=0)


@given(st.floats(-180, 180), st.floats(-90, 90), st.floats(0, 360))
@pytest.mark.parametrize("metres", [1.0, 1e3, 1e7, np.pi * 6371e3 - 1, np.pi * 6371e3])
def test_distance_is_accurate_from_a_metre_to_the_antipodes(metres, lon, lat, bearing):
    ends = Sphere().embed(np.array([[lon, lat], GLOBE.fwd(lon, lat, bearing, metres)[:2]]))
    assert 1e3 * Sphere().distance(*ends) == pytest.approx(metres, abs=1e-6)


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_and_their_slopes_match_the_formulas(name):
    points = oracle.scatter(np.random.default_rng(0), 30, (-180, 180, -90, 90))
    beta = 3e-4 ** KERNELS[name].power
    value, slope = CorrelationMatrix(KERNELS[name], Sites.on_sphere(points)).with_slope(beta)
    at, above, below = (
        oracle.covariance(name, points, points, 1, beta * np.exp(h)) for h in (0, 1e-5, -1e-5)
    )
    np.testing.assert_allclose(value, at, atol=1e-12)
    np.testing.assert_allclose(slope, (above - below) / 2e-5, atol=1e-8)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("variance", [0, 30_000])
def test_every_kernel_is_valid_on_the_globe_at_long_range(name, variance):
    sites = Sites.on_sphere(oracle.grid(-180, 180, -90, 90, 10), variance)
    matrix = CorrelationMatrix(KERNELS[name], sites)(1e-4 ** KERNELS[name].power)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-11


@pytest.mark.parametrize("longest", [0.0, 1.0, 300.0, 3000.0, 5500.0, 7000.0, 12_742.0])
def test_the_quick_arc_is_the_arcsine_to_single_precision(longest):
    chords = np.linspace(0, longest, 1000, dtype=np.float32)[:-1]
    expected = 2 * 6371 * np.arcsin(chords.astype(float) / (2 * 6371))
    # The arcsine itself loses digits towards the antipode.
    rtol = 2e-6 if longest > 12_000 else 2e-7
    np.testing.assert_allclose(quick_arc(chords), expected, rtol=rtol)
    np.testing.assert_allclose(quick_arc(chords.astype(float)), expected, rtol=1e-13)
