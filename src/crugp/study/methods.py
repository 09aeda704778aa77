"""One job of the study: simulate data sets, predict them by each method, and score that."""

import logging
import time
from collections.abc import Iterator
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

Row = dict[str, Any]


def run_batch(batch: Batch, seed: int, path: Path) -> None:
    """Write a row of scores for each data set and method."""
    rows, started, regime = [], time.process_time(), batch.regime
    for cell, number in batch.data_sets:
        before = time.process_time()
        if batch.effort is None:
            scores = list(_krige(seed, cell, number, regime))
        else:
            sample = _sample_known if regime == "known" else _sample_estimated
            scores = [sample(seed, cell, number, batch.effort)]
        shared = {"parameters": regime, **cell._asdict(), "replicate": number}
        seconds = (time.process_time() - before) / len(scores)
        rows += [shared | score | {"cpu_seconds": round(seconds, 4)} for score in scores]
    with atomic(path) as scratch:
        pd.DataFrame(rows).to_csv(scratch, index=False)
    log.info("%s: %d predictions in %.0f s", path.stem, len(rows), time.process_time() - started)


def _model(cell: Combination, regime: str) -> gp.Model:
    if regime == "known":
        return replace(MODEL, fixed=true_parameters(cell)._asdict())
    return replace(MODEL, priors=PRIORS)


def _score(method: str, truth: Replicate, prediction: Prediction) -> Row:
    return {
        "method": method,
        "mse": truth.squared_error(prediction),
        "stated_mse": np.mean(prediction.sd**2) - truth.nugget,
        "coverage": truth.coverage(prediction),
    }


def _krige(seed: int, cell: Combination, number: int, regime: str) -> Iterator[Row]:
    truth, model = simulate(seed, cell, number), _model(cell, regime)
    for method, data in {"kile": truth.data.ignoring_location_error(), "kale": truth.data}.items():
        parameters = gp.fit_parameters(model, data, standard_errors=False).parameters
        kriging = gp.Kriging(model, data, parameters)
        if (regime, method) == ("known", "kale"):
            plain = kriging.predict(truth.targets, LEVEL, intervals="normal")
            half = _known_half_width(seed, cell)
            prediction = plain._replace(lower=plain.estimate - half, upper=plain.estimate + half)
        else:
            prediction = kriging.predict(truth.targets, LEVEL, seed=number)
        yield _score(method, truth, prediction)


@cache
def _known_half_width(seed: int, cell: Combination) -> Array:
    """KALE's exact interval does not depend on the values, so a cell's replicates share it."""
    truth = simulate(seed, cell, 0)
    prediction = gp.Kriging(MODEL, truth.data, true_parameters(cell)).predict(truth.targets, LEVEL)
    return prediction.upper - prediction.estimate


def run_known(
    seed: int, cell: Combination, number: int, effort: Effort
) -> "tuple[TargetDraws, Checks]":
    from crugp.study.known.until_converged import sample_targets  # Kriging needs no Numba.

    (points, targets), values = layout(seed), simulate(seed, cell, number).data.values
    rng = np.random.default_rng((*entropy(seed, cell, number), 1))
    return sample_targets(cell, points, values, targets, effort, rng)


def _sample_known(seed: int, cell: Combination, number: int, effort: Effort) -> Row:
    draws, checks = run_known(seed, cell, number, effort)
    score = _score("hmc", simulate(seed, cell, number), draws.predict(cell.nugget, LEVEL))
    return score | {"failed": int(not checks.passed), **checks._asdict(), "draws": draws.length}


def run_nuts(
    seed: int, cell: Combination, number: int, regime: str, effort: Effort
) -> gp.Posterior:
    truth, model = simulate(seed, cell, number), _model(cell, regime)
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


def _sample_estimated(seed: int, cell: Combination, number: int, effort: Effort) -> Row:
    posterior = run_nuts(seed, cell, number, "estimated", effort)
    truth, checks = simulate(seed, cell, number), gp.diagnose(posterior)
    return _score("hmc", truth, posterior.predict(truth.targets, LEVEL)) | {
        "failed": int(bool(checks.problems)),
        "rhat_max": checks.rhat_max,
        "ess_min": checks.ess_min,
        "divergences": checks.divergences,
        "steps_per_draw": np.mean([chain.n_steps for chain in posterior.chains]),
        "draws": effort.draws,
    }
