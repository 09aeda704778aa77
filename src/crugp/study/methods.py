"""One job of the study: simulate data sets, predict them by each method, and score that.

Throughout, a data set is named by the study's `seed`, its combination `cell`, and the `number` of
its replicate.
"""

import logging
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crugp import gp
from crugp.files import atomic
from crugp.inference.mixtures import Prediction
from crugp.model.geometry import Array
from crugp.study.design import LEVEL, PRIORS, Batch, Combination, Effort
from crugp.study.replicates import MODEL, Replicate, entropy, layout, simulate, true_parameters

if TYPE_CHECKING:
    from crugp.study.known.target_draws import Checks, TargetDraws

log = logging.getLogger(__name__)

# One row of a table, by column.
Row = dict[str, Any]


def run_batch(batch: Batch, seed: int, path: Path) -> None:
    """Write a CSV file to `path`, with a row of scores for each data set and method."""
    started = time.process_time()
    rows = []
    for cell, number in batch.data_sets:
        before = time.process_time()
        scores = _score_data_set(seed, cell, number, batch)
        # KILE and KALE are timed together, and each is given half.
        seconds = (time.process_time() - before) / len(scores)
        labels = {"parameters": batch.regime, **cell._asdict(), "replicate": number}
        rows += [labels | score | {"cpu_seconds": round(seconds, 4)} for score in scores]
    with atomic(path) as scratch:
        pd.DataFrame(rows).to_csv(scratch, index=False)
    log.info("%s: %d predictions in %.0f s", path.stem, len(rows), time.process_time() - started)


def _score_data_set(seed: int, cell: Combination, number: int, batch: Batch) -> list[Row]:
    """Return a row of scores for each method that the batch runs on one data set."""
    if batch.effort is None:
        return _score_krigings(seed, cell, number, batch.regime)
    if batch.regime == "known":
        return [_score_known_sampler(seed, cell, number, batch.effort)]
    return [_score_nuts(seed, cell, number, batch.effort)]


def _model(cell: Combination, regime: str) -> gp.Model:
    """Return the model with its parameters fixed at the truth, or free within the priors."""
    if regime == "known":
        return replace(MODEL, fixed=true_parameters(cell)._asdict())
    return replace(MODEL, priors=PRIORS)


def _score(method: str, truth: Replicate, prediction: Prediction) -> Row:
    """Return a prediction's true MSE, the MSE that it claims, both less σ²ₓ, and its coverage."""
    return {
        "method": method,
        "mse": truth.squared_error(prediction),
        "stated_mse": np.mean(prediction.sd**2) - truth.nugget,
        "coverage": truth.coverage(prediction),
    }


def _score_krigings(seed: int, cell: Combination, number: int, regime: str) -> list[Row]:
    """Return the scores of KILE and of KALE on one data set."""
    truth = simulate(seed, cell, number)
    model = _model(cell, regime)
    data_of = {"kile": truth.data.ignoring_location_error(), "kale": truth.data}
    rows = []
    for method, data in data_of.items():
        parameters = gp.fit_parameters(model, data, standard_errors=False).parameters
        kriging = gp.Kriging(model, data, parameters)
        if regime == "known" and method == "kale":
            plain = kriging.predict(truth.targets, LEVEL, intervals="normal")
            half = _known_half_width(seed, cell)
            prediction = plain._replace(lower=plain.estimate - half, upper=plain.estimate + half)
        else:
            prediction = kriging.predict(truth.targets, LEVEL, seed=number)
        rows.append(_score(method, truth, prediction))
    return rows


@cache
def _known_half_width(seed: int, cell: Combination) -> Array:
    """Return half the width of KALE's exact interval at each target, with known parameters.

    The width does not depend on the values, so all of a cell's replicates share it.
    """
    truth = simulate(seed, cell, 0)
    prediction = gp.Kriging(MODEL, truth.data, true_parameters(cell)).predict(truth.targets, LEVEL)
    return prediction.upper - prediction.estimate


def run_known(
    seed: int, cell: Combination, number: int, effort: Effort
) -> "tuple[TargetDraws, Checks]":
    """Sample one data set's targets by the study's own sampler, which knows the parameters."""
    # Imported here, so that jobs that only krige do not load Numba.
    from crugp.study.known.until_converged import sample_targets

    points, targets = layout(seed)
    values = simulate(seed, cell, number).data.values
    # The last number sets the sampler's random numbers apart from those that made the data.
    rng = np.random.default_rng((*entropy(seed, cell, number), 1))
    return sample_targets(cell, points, values, targets, effort, rng)


def _score_known_sampler(seed: int, cell: Combination, number: int, effort: Effort) -> Row:
    """Return HMC's scores and checks of convergence on one data set, with known parameters."""
    draws, checks = run_known(seed, cell, number, effort)
    truth = simulate(seed, cell, number)
    score = _score("hmc", truth, draws.predict(cell.nugget, LEVEL))
    return score | {"failed": int(not checks.passed), **checks._asdict(), "draws": draws.length}


def run_nuts(
    seed: int, cell: Combination, number: int, regime: str, effort: Effort
) -> gp.Posterior:
    """Sample one data set's displacements, and any free parameters, by the library's NUTS."""
    truth = simulate(seed, cell, number)
    model = _model(cell, regime)
    estimate = gp.fit_parameters(model, truth.data, standard_errors=False)
    chains = [
        gp.sample_chain(
            model,
            truth.data,
            seed=(*entropy(seed, cell, number), chain + 1),
            warmup=effort.warmup,
            draws=effort.draws,
            max_depth=effort.max_depth,
            estimate=estimate,
        )
        for chain in range(effort.chains)
    ]
    return gp.Posterior(model, truth.data, chains, estimate=estimate)


def _score_nuts(seed: int, cell: Combination, number: int, effort: Effort) -> Row:
    """Return HMC's scores and checks of convergence on one data set, with estimated parameters."""
    posterior = run_nuts(seed, cell, number, "estimated", effort)
    truth = simulate(seed, cell, number)
    checks = gp.diagnose(posterior)
    score = _score("hmc", truth, posterior.predict(truth.targets, LEVEL))
    return score | {
        "failed": int(bool(checks.problems)),
        "rhat_max": checks.rhat_max,
        "ess_min": checks.ess_min,
        "divergences": checks.divergences,
        "steps_per_draw": np.mean([chain.n_steps for chain in posterior.chains]),
        "draws": effort.draws,
    }
