import re
import tomllib
from pathlib import Path

import pytest
import yaml

from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.config.reference import updated
from crugp.config.workflow import load_config, read_config
from crugp.errors import InputError

ROOT = Path(__file__).parents[2]
MINE = """analyses:
  mine:
    source: my data/été.nc
    months: Apr-Sep
    priors: {beta: [1e-6, 1e-2]}
"""


def load(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return load_config(read_config(path), path.name)


@pytest.mark.parametrize(
    ("typed", "months"),
    [
        ("4-9", (4, 5, 6, 7, 8, 9)),
        ("June to August", (6, 7, 8)),
        ("jja", (6, 7, 8)),
        ("12,1,2", (12, 1, 2)),
        ("Nov–Feb", (11, 12, 1, 2)),
        ("ONDJFM", (10, 11, 12, 1, 2, 3)),
        ("Mar", (3,)),
        ("May", (5,)),
        ([1, 2, 12], (12, 1, 2)),
        (7, (7,)),
    ],
)
def test_months_as_people_write_them(typed, months):
    assert checked(Analysis, {"months": typed}).months == months


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_as_windows_saves_it(tmp_path, encoding):
    config = load(tmp_path / "mine.yaml", MINE.replace("\n", "\r\n"), encoding)
    assert config.run == ("mine",)
    assert config.analyses["mine"].source == "my data/été.nc"
    assert config.analyses["mine"].priors == {"beta": (1e-6, 1e-2)}


def test_defaults_come_from_the_model_and_not_from_other_analyses(tmp_path):
    config = load(tmp_path / "mine.yaml", MINE + "  paper:\n    years: 2010\n")
    assert config.analyses["mine"].baseline is None
    assert (config.analyses["paper"].years, config.analyses["paper"].mean) == (
        (2010, 2010),
        "sample",
    )
    assert config.analyses["crutem5"].years == (2011, 2011)


def test_yaml_does_not_reinterpret_what_was_typed(tmp_path):
    text = (
        "analyses:\n  2011:\n    source: 010\n    variable: no\n    months: 010\n    monthly: yes\n"
    )
    analysis = load(tmp_path / "mine.yaml", text).analyses["2011"]
    assert (analysis.source, analysis.variable, analysis.months, analysis.monthly) == (
        "010",
        "no",
        (10,),
        True,
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (MINE + "    baselin: 1961-1990\n", "analyses.mine.baselin. Did you mean baseline?"),
        (MINE + "    months: JJA\n", "line 6: the key months appears twice"),
        (MINE + "run: mien\n", "Did you mean mine?"),
        (MINE + "    region: [45, 85, -180, 180]\n", "west, east, south, north"),
        (MINE + "    years: 1961-90\n", "in full"),
        (MINE + "    parameters: {beta: 1e-3}\n", "both parameters and priors"),
        (MINE + "simulation: {presett: full}\n", "Did you mean preset?"),
        (MINE.replace("mine", "../up"), "cannot name a folder"),
        ("source: a.nc\n", "belongs to an analysis"),
        ("analyses:\n\tmine: {}\n", "line 2"),
        ("analyses: {mine: {years: 2011}}\n", "has no source"),
        ("", "no settings"),
    ],
)
def test_mistakes_are_named_with_their_mend(tmp_path, text, words):
    with pytest.raises(InputError, match=f"mine.yaml.*{re.escape(words)}"):
        load(tmp_path / "mine.yaml", text)


def test_a_long_series_is_sampled_only_on_request():
    assert checked(Analysis, {"years": "1961-1990"}).chosen_methods == ("kile", "kale")
    assert checked(Analysis, {"monthly": True, "methods": "hmc"}).chosen_methods == ("hmc",)


def test_the_key_reference_has_not_drifted():
    page = (ROOT / "config/README.md").read_text(encoding="utf-8")
    assert page == updated(page), "run: python -m crugp.config.reference"


def test_the_conda_environment_matches_the_package():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    on_conda = {
        "dask": "dask-core",
        "matplotlib": "matplotlib-base",
        "snakemake": "snakemake-minimal",
    }
    for name, floor in (requirement.split(">=") for requirement in wanted):
        assert f"{on_conda.get(name, name)}>={floor}" in listed
