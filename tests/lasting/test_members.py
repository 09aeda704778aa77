"""One step's modes, loadings and members, against the oracle's kriging."""

import numpy as np
import oracle
import prepared
import pytest

from crugp import gp
from crugp.lasting.members import simulate_in_time
from crugp.lasting.nodes import Surfaces, lattice_over, spacing_of
from crugp.lasting.noise import StepNoise
from crugp.lasting.step_errors import Basis, StepInTime
from crugp.lasting.timescales import USUAL_SHARES

STEP = StepInTime(prepared.persistence(USUAL_SHARES, USUAL_SHARES), 0, 0, None, None)
SEEN = oracle.scatter(np.random.default_rng(0), 60, (0, 35, 20, 70))
TARGETS = oracle.grid(0, 60, 20, 70, 10)


def kriging(mean, **solver):
    values = np.random.default_rng(1).standard_normal(len(SEEN))
    data = gp.Observations(gp.Sites.on_sphere(SEEN), values)
    return gp.Kriging(gp.Model(mean=mean, **solver), data, gp.Parameters(1.0, 1e-3, 0.1))


def field(first, second):
    return oracle.covariance("exponential", first, second, 1.0, 1e-3)


def test_the_modes_leave_a_valid_remainder_and_hold_the_broad_scales():
    modes = Basis(STEP, kriging("constant")).at(gp.Sites.on_sphere(TARGETS))
    whole = field(TARGETS, TARGETS)
    remainder = whole - modes @ modes.T
    assert np.linalg.eigvalsh(remainder).min() > 0
    assert remainder.mean() < 0.2 * whole.mean()


@pytest.mark.parametrize(
    ("mean", "solver", "tolerance"),
    [
        ("constant", {}, 1e-4),
        ("latitude", {}, 1e-4),
        ("zero", {}, 1e-4),
        ("constant", {"solver": "vecchia", "neighbours": 30}, 0.02),
    ],
)
def test_members_have_krigings_errors_and_the_right_loadings_on_the_modes(mean, solver, tolerance):
    """Each member gets one unit of one random number, so the members are the linear map itself."""
    kriged = kriging(mean, **solver)
    targets = gp.Sites.on_sphere(TARGETS)
    basis = Basis(STEP, kriged)
    sizes = [prepared.MODES, 2, len(TARGETS), len(TARGETS)]
    noise = StepNoise(*np.split(np.eye(sum(sizes), sum(sizes) + 1), np.cumsum(sizes)[:-1]))
    members = simulate_in_time(kriged, targets, basis.at_values, basis.at(targets), noise)
    estimate = members[-1]  # That member has no noise at all.
    found = (members - estimate).T

    weights, errors = oracle.krige(
        field(SEEN, SEEN) + 0.1 * np.eye(len(SEEN)),
        field(SEEN, TARGETS),
        field(TARGETS, TARGETS) + 0.1 * np.eye(len(TARGETS)),
        oracle.trend(mean, SEEN),
        oracle.trend(mean, TARGETS),
    )
    loadings = basis.at(targets) - weights.T @ basis.at_values
    np.testing.assert_allclose(estimate, kriged.data.values @ weights, atol=3 * tolerance)
    np.testing.assert_allclose(found @ found.T, errors, atol=tolerance)
    np.testing.assert_allclose(found[:, : prepared.MODES], loadings, atol=tolerance)
    np.testing.assert_allclose(basis.loadings_at(targets), loadings, atol=tolerance)


@pytest.mark.parametrize(
    "region", [(-180, 180, -90, 90), (170, -150, 50, 90), (-109, -102, 37, 41), (0, 40, 10, 10)]
)
def test_a_lattice_is_even_and_reaches_every_corner_of_its_region(region):
    nodes = lattice_over(region, 300)
    assert 270 < len(nodes) < 330
    apart = oracle.haversine(nodes[:, None], nodes) + 1e9 * np.eye(len(nodes))
    assert apart.min() > 0.6 * spacing_of(nodes)
    corners = np.array([[lon, lat] for lon in region[:2] for lat in region[2:]], float)
    assert oracle.haversine(corners[:, None], nodes).min(1).max() < spacing_of(nodes)


def test_a_surface_follows_a_smooth_field_between_the_nodes():
    nodes = lattice_over((0, 60, 20, 70), 200)

    def wave(points):
        return 5 + np.sin(points @ np.array([[0.08], [0.11]]))

    np.testing.assert_allclose(Surfaces(nodes, wave(nodes))(TARGETS), wave(TARGETS), atol=0.02)
