"""Errors of means and trends, and the noise of members, against covariances written out in full."""

import numpy as np
import prepared
import pytest

from crugp.lasting.noise import NoiseHistory
from crugp.lasting.step_errors import StepErrors
from crugp.lasting.sums import YearSum, year_errors
from crugp.lasting.timescales import TIMESCALES, tilted, variance_of_sum

RNG = np.random.default_rng(0)
MODE_SHARES = RNG.dirichlet(np.ones(6), prepared.MODES)
LOCAL_SHARES = RNG.dirichlet(np.ones(6), 3)
PERSISTENCE = prepared.persistence(MODE_SHARES, LOCAL_SHARES[0])
FIELDS = 2


class Step:
    """What sums and noise ask of a `StepInTime`."""

    persistence = PERSISTENCE
    pattern_fields = FIELDS

    def __init__(self, time, lasting_part=0.0):
        self.time = time
        self.lasting_part = lasting_part


def correlation(shares, months):
    return sum(
        share * np.exp(-abs(months) / tau) for share, tau in zip(shares, TIMESCALES, strict=True)
    )


def made_up_errors(rng):
    loadings = rng.normal(0, 0.3, (3, prepared.MODES + FIELDS))
    sd = np.sqrt(np.sum(loadings**2, 1) + rng.uniform(0.2, 1, 3))
    return StepErrors(loadings, sd, scale=rng.uniform(1, 2, 3))


def covariance(errors, steps, target):
    """Every pair of steps, by the formula of the manual."""
    matrix = np.empty((len(steps), len(steps)))
    for a, b in np.ndindex(matrix.shape):
        apart = steps[a].time - steps[b].time
        of_modes = [correlation(shares, apart) for shares in MODE_SHARES] + [1] * FIELDS
        both = errors[a], errors[b]
        left = [
            (each.sd[target] ** 2 - np.sum(each.loadings[target] ** 2)) / each.scale[target] ** 2
            for each in both
        ]
        p, q = steps[a].lasting_part, steps[b].lasting_part
        local = p * q + np.sqrt((1 - p * p) * (1 - q * q)) * correlation(
            LOCAL_SHARES[target], apart
        )
        matrix[a, b] = np.sum(both[0].loadings[target] * both[1].loadings[target] * of_modes)
        matrix[a, b] += both[0].scale[target] * both[1].scale[target] * min(left) * local
    return matrix


def test_a_years_variance_is_the_mean_of_its_months_covariances():
    rng = np.random.default_rng(1)
    steps = [Step(24_000 + month, lasting_part=rng.uniform(-0.6, 0.6)) for month in range(12)]
    errors = [made_up_errors(rng) for _ in steps]
    expected = [covariance(errors, steps, target).mean() for target in range(3)]
    np.testing.assert_allclose(year_errors(errors, steps, LOCAL_SHARES).variance, expected, 1e-5)


@pytest.mark.parametrize("months", [range(1, 13), (0, 1, 2), (0,)])
def test_a_sum_of_years_has_the_variance_of_all_their_steps(months):
    rng = np.random.default_rng(2)
    years = [1990, 1991, 1992, 1995, 2030]
    weights = rng.normal(size=(len(years), 3))
    total = YearSum(LOCAL_SHARES)
    steps, errors = [], []
    for year, weight in zip(years, weights, strict=True):
        lasting_part = rng.uniform(-0.6, 0.6)
        own_steps = [Step(12 * year + month, lasting_part) for month in months]
        own_errors = [made_up_errors(rng)] * len(months)
        total.add(weight, year_errors(own_errors, own_steps, LOCAL_SHARES), own_steps)
        steps += own_steps
        errors += own_errors
    of_steps = np.repeat(weights, len(months), axis=0).T / len(months)
    expected = [w @ covariance(errors, steps, target) @ w for target, w in enumerate(of_steps)]
    np.testing.assert_allclose(total.sd() ** 2, expected, rtol=1e-5)


def test_an_areas_remainder_does_not_last_if_its_network_changes_wholly():
    steps = [Step(month) for month in range(12)]
    never_fades = np.eye(6)[[5]]
    plain = StepErrors(np.zeros((1, prepared.MODES)), sd=np.ones(1), scale=np.ones(1))
    moving = [plain._replace(wave_errors=3 * wave[None]) for wave in np.eye(12)]
    assert year_errors(moving, steps, never_fades).variance == pytest.approx(1 / 12)
    assert year_errors([moving[0]] * 12, steps, never_fades).variance == pytest.approx(1)


def test_the_variance_of_a_sum_at_uneven_times():
    times = np.array([0.0, 1, 2, 7, 40, 41])
    weights = np.random.default_rng(0).normal(size=len(times))
    expected = [weights @ correlation(part, times - times[:, None]) @ weights for part in np.eye(6)]
    np.testing.assert_allclose(variance_of_sum(weights, times), expected)


def test_a_tilt_moves_shares_to_the_slow_parts_and_keeps_their_sum():
    slowness = np.linspace(0, 1, 6)
    moved = tilted(LOCAL_SHARES[0], np.array([-1.0, 0, 1]), slowness)
    np.testing.assert_allclose(moved.sum(1), 1)
    np.testing.assert_allclose(moved[1], LOCAL_SHARES[0])
    assert (np.diff(moved @ slowness) > 0).all()


def test_the_noise_is_white_in_each_step_and_lasts_as_its_shares_say():
    steps = [Step(100, lasting_part=-0.6), Step(101, 0.0), Step(130, 0.5)]
    points = np.array([[10.0, 30], [40, 60]])
    keys = {"members": 40_000, "coefficients": 1, "latent": False}
    history = NoiseHistory(steps[0], points, rng=np.random.default_rng(0), **keys)
    drawn = [np.vstack(history.at(step, np.ones(2, bool))) for step in steps]
    assert len(drawn[0]) == prepared.MODES + FIELDS + 1 + 2 + 2
    for a, b in np.ndindex(3, 3):
        apart = steps[a].time - steps[b].time
        p, q = steps[a].lasting_part, steps[b].lasting_part
        local = p * q + np.sqrt((1 - p * p) * (1 - q * q)) * correlation(LOCAL_SHARES[0], apart)
        expected = (
            [correlation(shares, apart) for shares in MODE_SHARES] + [1] * FIELDS + [local] * 5
        )
        np.testing.assert_allclose(drawn[a] @ drawn[b].T / 40_000, np.diag(expected), atol=0.025)
