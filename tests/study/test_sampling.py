"""HMC in the plane: isolated modes, an unknown σ²ᵤ and tiny nuggets, against quadrature."""

import numpy as np
import pytest

from crugp import gp
from crugp.study import examples

# Two values see their errors only through the gap between the true places.
GAPS = np.linspace(-20, 22, 8400)
TWO_POINTS = gp.Observations(gp.Sites.in_plane(examples.TWO_POINTS, 2.0), examples.TWO_VALUES)


def known(nugget, **priors):
    return gp.Model(
        gp.SquaredExponential(), "zero", {"tau2": 1, "beta": 1, "nugget": nugget}, priors
    )


def gap_density(values, variance, nugget):
    """Prior times likelihood, up to a constant that does not depend on `variance`."""
    (y1, y2), own, shared = values, 1 + nugget, np.exp(-(GAPS**2))
    determinant = own**2 - shared**2
    misfit = (own * (y1**2 + y2**2) - 2 * shared * y1 * y2) / determinant
    return np.exp(-((GAPS - 1) ** 2) / (4 * variance) - misfit / 2) / np.sqrt(
        determinant * variance
    )


def swapped(posterior):
    """The posterior chance that the two true places are in the opposite order."""
    first, second = (examples.TWO_POINTS + 2**0.5 * posterior.z[..., 0]).T
    return posterior.weights @ (second < first)


@pytest.fixture(scope="module")
def minor_mass():
    density = gap_density(examples.TWO_VALUES, 2.0, 1e-4)
    return density[GAPS < 0].sum() / density.sum()


def test_the_figures_density_has_the_mass_of_both_modes(minor_mass):
    shifts = np.linspace(-8, 8, 200)
    density = examples.two_point_density(shifts, 2.0, 1e-4) * (shifts[1] - shifts[0]) ** 2
    assert density[1 + shifts < shifts[:, None]].sum() == pytest.approx(minor_mass, abs=1e-3)
    assert 0.2 < minor_mass < 0.3


def test_one_plain_chain_misses_the_mass_of_the_modes(minor_mass):
    model = known(1e-4)
    chains = [
        gp.sample_chain(model, TWO_POINTS, seed=seed, warmup=60, draws=200) for seed in range(5)
    ]
    misses = [abs(swapped(gp.Posterior(model, TWO_POINTS, [c])) - minor_mass) for c in chains]
    assert np.median(misses) > 0.2
    assert gp.diagnose(gp.Posterior(model, TWO_POINTS, chains)).problems


def test_the_inflations_that_start_a_chain_are_gone_from_its_draws():
    chain = gp.sample_chain(known(1e-4), TWO_POINTS, warmup=60, draws=50)
    shared = np.exp(-((1 + 2**0.5 * np.diff(chain.z[..., 0].astype(float))[:, 0]) ** 2))
    # The values are ±0.6, so they lie along the eigenvector with eigenvalue 1 + σ²ₓ − c.
    likelihood = -0.36 / (1.0001 - shared) - np.log(1.0001**2 - shared**2) / 2
    prior = -(chain.z**2).sum((1, 2)) / 2
    np.testing.assert_allclose(chain.log_density, likelihood + prior, atol=1e-4)


def test_an_inflated_nugget_with_weights_recovers_both_modes(minor_mass):
    model = known(1e-4)
    chain = gp.sample_chain(model, TWO_POINTS, inflation=1.0, draws=4000)
    posterior = gp.Posterior(model, TWO_POINTS, [chain], inflation=1.0)
    assert swapped(posterior) == pytest.approx(minor_mass, abs=0.03)
    assert 3000 < posterior.effective_weights < 3800
    assert not gp.diagnose(posterior).problems

    # The weights matter: they empty the valley between the modes, which the inflation filled.
    density = gap_density(examples.TWO_VALUES, 2.0, 1e-4)
    in_valley = abs(1 + 2**0.5 * np.diff(posterior.z[..., 0])[:, 0]) < 0.4
    valley_mass = density[abs(GAPS) < 0.4].sum() / density.sum()
    assert posterior.weights @ in_valley == pytest.approx(valley_mass, abs=0.005)
    assert in_valley.mean() > 5 * valley_mass


def test_a_short_warm_up_ends_on_a_step_that_works():
    data = gp.Observations(TWO_POINTS.sites, [0.1, 0.0])
    for seed in range(8):
        chain = gp.sample_chain(known(0.5), data, seed=seed, warmup=40, draws=50)
        assert not chain.diverging.any()
        assert len(np.unique(chain.log_density)) > 35


def test_an_unknown_location_variance_has_the_posterior_of_quadrature():
    model, values = known(0.2, location_variance=(0.0, 4.0)), [3.5, 3.5]
    data = gp.Observations(TWO_POINTS.sites, values)
    posterior = gp.Posterior(model, data, [gp.sample_chain(model, data, draws=2500)])
    variances = (np.arange(400) + 0.5) / 100
    mass = np.array([gap_density(values, variance, 0.2).sum() for variance in variances])
    expected = variances @ mass / mass.sum()
    assert expected < 1.85
    assert posterior.parameters[:, 3].mean() == pytest.approx(expected, abs=0.12)
    assert "not identified by these data" in gp.identification_warning(posterior)


def test_many_values_identify_the_location_variance_unless_every_parameter_is_free():
    rng, points = np.random.default_rng(0), np.linspace(0, 15, 40)
    moved = points + rng.normal(0, 0.15, 40)
    matrix = np.exp(-((moved - moved[:, None]) ** 2)) + 0.01 * np.eye(40)
    data = gp.Observations(
        gp.Sites.in_plane(points, 0.5), np.linalg.cholesky(matrix) @ rng.normal(size=40)
    )
    model = known(0.01, location_variance=(0.0, 1.0))
    chains = [gp.sample_chain(model, data, warmup=100, draws=150, max_depth=6)]
    posterior = gp.Posterior(model, data, chains)
    low, high = np.quantile(posterior.parameters[:, 3], [0.01, 0.99])
    assert low < 0.15**2 < high < 0.2
    assert gp.identification_warning(posterior) is None

    all_free = gp.Model(model.kernel, "zero", priors=model.priors)
    message = gp.identification_warning(gp.Posterior(all_free, data, chains))
    assert "cannot be identified" in message
