"""Dense kriging of a month of HadSST4: 1,341 cells onto 2,592, through the public API."""

from typing import Any

import numpy as np
import xarray as xr

import crugp
from benchmarks.common import Rows, check, faster, race, reference, rms, within
from crugp.model import correlation, lattice, quadrature
from crugp.model.geometry import Sphere

FIXED = {"tau2": 0.69, "beta": 1.18e-3, "nugget": 0.09}
FIELD = xr.load_dataset(reference("ocean/HadSST.4.0.1.0_ensemble_member_71_2014_03.nc"))["tos"]
TARGETS = np.stack(np.meshgrid(FIELD["longitude"], FIELD["latitude"]), -1).reshape(-1, 2)
SEEN = np.flatnonzero(FIELD.notnull())
POINTS, VALUES = TARGETS[SEEN], FIELD.values.ravel()[SEEN].astype(float)
GAPS = FIELD.isnull().values.ravel()  # Peers differ over the nugget at an observed place.


def ours(method: str, **settings: Any) -> tuple[np.ndarray, np.ndarray]:
    # No round may profit from the one before.
    for kept in (quadrature.rule_between, correlation.shared_classes, lattice._shared_lattice):
        kept.cache_clear()
    result = crugp.interpolate(FIELD, method, domain="all", **settings)
    return result["estimate"].values.ravel(), result["sd"].values.ravel()


def agree(first: Any, second: Any, tolerance: float, peer: str) -> None:
    misses = [rms((a - b)[GAPS]) for a, b in zip(first, second, strict=True)]
    check(max(misses) < tolerance, f"estimates and sds beside {peer}'s: {misses} K")


def kile() -> Rows:
    import gpboost

    def peer() -> tuple[np.ndarray, np.ndarray]:
        model = gpboost.GPModel(gp_coords=Sphere().embed(POINTS), cov_function="exponential")
        model.fit(y=VALUES, X=np.ones(len(VALUES)))
        ones = np.ones(len(TARGETS))
        found = model.predict(gp_coords_pred=Sphere().embed(TARGETS), X_pred=ones, predict_var=True)
        return found["mu"], np.sqrt(found["var"])

    (mine, result), (theirs, expected) = race(lambda: ours("kile"), peer, rounds=3)
    agree(result, expected, 0.01, "GPBoost")  # It measures chords, and takes the mean as known.
    yield faster("KILE fit and predict, HadSST", "GPBoost, exact", mine, theirs)


def fixed() -> Rows:
    import gstools
    from glomar_gridding.kriging import OrdinaryKriging as Glomar
    from pykrige import OrdinaryKriging
    from sklearn.metrics.pairwise import haversine_distances

    tau2, beta, nugget = FIXED.values()

    def pykrige() -> tuple[np.ndarray, np.ndarray]:
        shape = {"psill": tau2, "range": np.degrees(3 / beta / 6371), "nugget": nugget}
        model = OrdinaryKriging(
            *POINTS.T, VALUES, "exponential", shape, coordinates_type="geographic"
        )
        estimate, variance = model.execute("points", *TARGETS.T)
        return estimate, np.sqrt(np.abs(variance))

    def glomar() -> tuple[np.ndarray, np.ndarray]:
        distances = 6371 * haversine_distances(np.radians(TARGETS[:, ::-1]))
        model = Glomar(tau2 * np.exp(-beta * distances), SEEN, VALUES, nugget * np.eye(len(SEEN)))
        return model.solve(), np.sqrt(model.get_uncertainty() ** 2 + nugget)

    def gs() -> tuple[np.ndarray, np.ndarray]:
        shape = {"var": tau2, "len_scale": 1 / beta, "nugget": nugget}
        model = gstools.Exponential(latlon=True, geo_scale=6371, **shape)
        estimate, variance = gstools.krige.Ordinary(model, POINTS.T[::-1], VALUES)(TARGETS.T[::-1])
        return estimate, np.sqrt(variance)

    peers = {"PyKrige": (pykrige, 1e-6, 9), "glomar-gridding": (glomar, 1e-6, 9)}
    for name, (peer, tolerance, rounds) in (peers | {"GSTools": (gs, 0.01, 2)}).items():
        (mine, result), (theirs, expected) = race(
            lambda: ours("kile", parameters=FIXED), peer, rounds=rounds
        )
        agree(result, expected, tolerance, name)
        yield faster("KILE with fixed parameters, HadSST", name, mine, theirs)


def kale() -> Rows:
    (plain, expected), (normal, result), (exact, _) = race(
        lambda: ours("kile"),
        lambda: ours("kale", intervals="normal"),
        lambda: ours("kale"),
        rounds=5,
    )
    agree(result, expected, 0.02, "KILE")
    yield within("KALE fit and predict, normal intervals", "crugp's KILE", normal, plain)
    yield within("KALE with exact intervals", "normal intervals", exact, normal)
