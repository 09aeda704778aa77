"""The study's design, its scores, and a tiny run from data sets to figures."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from crugp import gp
from crugp.config.study import SimulationSettings
from crugp.inference.hmc.posterior import Chain
from crugp.inference.mixtures import Prediction
from crugp.study import design, holdouts, methods, nuts_check, presets, replicates, summary
from crugp.study.design import HEADLINE, Batch, Combination, Effort
from crugp.study.figures import heat_maps, simulation, theory

EASY = Combination(beta=0.1, location_variance=0.5, nugget=0.1)


def planned(**settings):
    """How many replicates each (sampled or not, regime, cell) gets."""
    runs = [
        (batch.effort is not None, batch.regime, cell, number)
        for batch in presets.batches(SimulationSettings(**settings)).values()
        for cell, number in batch.data_sets
    ]
    assert len(set(runs)) == len(runs)
    return Counter(run[:3] for run in runs)


def test_the_presets_cover_what_they_promise():
    full, default = planned(preset="full"), planned()
    assert (len(full), set(full.values())) == (150 * 2 * 2, {100})
    assert [count for key, count in default.items() if not key[0]] == [100] * 90 + [40] * 90
    assert default[True, "known", HEADLINE] == 100
    assert all((True, "known", cell) in default for cell in design.cells(design.PLOTTED_NUGGETS))
    estimated = {cell.nugget for *kind, cell in default if kind == [True, "estimated"]}
    assert estimated == set(design.PLOTTED_NUGGETS)
    assert set(planned(replicates=2, hmc_replicates=5).values()) == {2}
    assert set(planned(replicates=100, hmc_replicates=0).values()) == {100}
    assert set(planned(hmc_replicates=100).values()) == {100}
    assert not any(sampled for sampled, *_ in planned(hmc_replicates=0))


def test_planning_and_kriging_import_nothing_heavy():
    code = (
        "import sys, crugp.study.presets; assert 'scipy' not in sys.modules;"
        "import crugp.study.methods; assert not {'jax', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_grid_is_split_into_54_and_10():
    observed, targets = replicates.layout(3)
    assert (len(observed), len(targets)) == (54, 10)
    assert len(np.unique(np.vstack([observed, targets]), axis=0)) == 64


def test_the_scores_are_the_means_of_those_from_drawn_targets():
    truth, rng = replicates.simulate(0, EASY, 0), np.random.default_rng(0)
    estimate = truth.mean + rng.normal(0, 0.3, 10)
    prediction = Prediction(estimate, None, estimate - 0.3, estimate + 0.6, None)
    errors = rng.normal(truth.mean, np.sqrt(truth.variance + 0.1), (100_000, 10)) - estimate
    assert truth.squared_error(prediction) == pytest.approx(np.mean(errors**2) - 0.1, abs=0.002)
    covered = (errors > -0.3) & (errors < 0.6)
    assert truth.coverage(prediction) == pytest.approx(covered.mean(), abs=0.002)


def test_the_summary_has_the_standard_errors_of_repeated_studies():
    rng = np.random.default_rng(0)
    kale = rng.gamma(4, size=(300, 80))
    hmc = kale[:, :40] * rng.uniform(0.3, 0.9, (300, 40))
    scores = pd.DataFrame(
        {"beta": study, "method": method, "replicate": number, "mse": mse, "coverage": mse / 20}
        for method, table in {"kale": kale, "hmc": hmc}.items()
        for (study, number), mse in np.ndenumerate(table)
    ).assign(parameters="known", location_variance=1, nugget=1)
    rows = summary.summarise(scores).query("method == 'hmc'")
    np.testing.assert_allclose(rows.rmse_ratio, np.sqrt(hmc.mean(1) / kale[:, :40].mean(1)))
    for column in ("rmse", "coverage", "rmse_ratio"):
        assert rows[f"{column}_se"].mean() == pytest.approx(rows[column].std(), rel=0.12)


def test_exact_scores_match_the_papers_formulas():
    observed, targets = replicates.layout(0)
    among, across = cdist(observed, observed) ** 2, cdist(observed, targets) ** 2
    k, k_star = np.exp(-0.1 * among / 1.4) / 1.4, np.exp(-0.1 * across / 1.2) / 1.2
    np.fill_diagonal(k, 1.0001)
    kile = np.linalg.solve(np.exp(-0.1 * among) + 1e-4 * np.eye(54), np.exp(-0.1 * across))
    exact = holdouts.exact_scores(0, HEADLINE, draws=2)
    for method, gamma in {"kile": kile, "kale": np.linalg.solve(k, k_star)}.items():
        mse = 1 + (gamma * (k @ gamma - 2 * k_star)).sum(0)
        assert exact[f"{method}_rmse"] == pytest.approx(mse.mean() ** 0.5, rel=1e-5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    batches = [
        Batch("known", tuple((EASY, number) for number in range(300)), None),
        Batch("estimated", ((EASY, 0), (EASY, 1)), None),
        Batch("known", ((EASY, 0), (EASY, 1), (EASY, 2)), Effort(2, 30, 30)),
    ]
    paths = [folder / f"{number}.csv" for number in range(len(batches))]
    for batch, path in zip(batches, paths, strict=True):
        methods.run_batch(Batch.from_json(batch.to_json()), 0, path)
    summary.write_summary(paths, folder / "replicates.csv", folder / "summary.csv")
    return folder


def test_a_small_study_agrees_with_the_exact_answers(folder):
    known = pd.read_csv(folder / "summary.csv").query("parameters == 'known'").set_index("method")
    exact = holdouts.exact_scores(0, EASY, draws=1000) | {"kale_coverage": 0.95}
    for method in ("kile", "kale"):
        for score in ("rmse", "coverage"):
            miss = known.loc[method, score] - exact[f"{method}_{score}"]
            assert abs(miss) < 4 * known.loc[method, f"{score}_se"]
    assert known.replicates.to_dict() == {"hmc": 3, "kale": 300, "kile": 300}
    assert known.hmc_failed.to_dict() == {"hmc": 3, "kale": 0, "kile": 0}
    assert 0.6 < known.rmse_ratio["hmc"] < 1.3
    assert known.stated_rmse["kale"] == pytest.approx(exact["kale_rmse"], rel=1e-5)


def test_chains_that_disagree_on_estimated_parameters_are_scored_and_fail(monkeypatch, tmp_path):
    def stuck_chain(model, data, seed, draws, **_):
        chain = Chain.constant(np.array([seed[-1], 0.1, 0.1, 0.5]), draws, (54, 2))
        rng = np.random.default_rng(seed)
        parameters = chain.parameters * rng.uniform(0.99, 1.01, (draws, 4))
        return chain._replace(parameters=parameters, z=rng.normal(size=chain.z.shape))

    monkeypatch.setattr(gp, "sample_chain", stuck_chain)
    methods.run_batch(Batch("estimated", ((EASY, 0),), Effort(2, 20, 20)), 0, tmp_path / "a.csv")
    row = summary.summarise(pd.read_csv(tmp_path / "a.csv")).iloc[0]
    assert (row.method, row.hmc_failed, row.hmc_unmixed) == ("hmc", 1, 1)
    assert 0 < row.rmse < 1


def test_the_field_sampler_agrees_with_nuts_on_54_values():
    nuts, ours = Effort(2, 30, 80, max_depth=4), Effort(4, 30, 150)
    row = nuts_check.compare_samplers(0, EASY, nuts, ours)
    assert row["difference_in_sds"] < 2 * row["expected_by_chance"] < 0.25
    assert row["sd_ratio"] == pytest.approx(1, abs=0.05)


def test_a_data_set_is_the_same_in_any_job(folder, tmp_path):
    methods.run_batch(Batch("estimated", ((EASY, 1),), None), 0, tmp_path / "alone.csv")
    together = pd.read_csv(folder / "1.csv").query("replicate == 1")
    assert list(pd.read_csv(tmp_path / "alone.csv").mse) == list(together.mse)


def test_cells_that_were_not_computed_are_hatched(folder):
    figure = heat_maps.rmse_ratios(pd.read_csv(folder / "summary.csv"), "known", 0.1)
    assert [len(axes.patches) for axes in figure.axes[:2]] == [29, 29]
    assert "Not computed" in [text.get_text() for text in figure.legends[0].texts]


def test_every_figure_that_the_workflow_expects_is_made(folder, monkeypatch):
    names = []
    for module in (simulation, theory):
        monkeypatch.setattr(module, "save", lambda figure, stem: names.append(stem.name))
    # The figures ask for 2,500 of these, whose values test_propositions.py checks.
    monkeypatch.setattr(theory, "kale_and_kile_mse", lambda *_: (0.5, 1.0))
    simulation.draw_simulation(folder / "summary.csv", 0, folder, folder / "table1.csv")
    theory.draw_theory(folder)
    assert names == [*design.SIMULATION_FIGURES, *design.THEORY_FIGURES]
    assert pd.read_csv(folder / "table1.csv").prior_support[1] == "(0.0005, 3)"
