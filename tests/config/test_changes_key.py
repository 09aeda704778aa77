"""How `changes` and `pattern_from` are spelled, refused and watched."""

import pytest

from crugp.analysis.sequence import FIT, LEARN, PREPARE, input_files
from crugp.cli.arguments import build_parser, settings_in
from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.config.workflow import load_config, read_config
from crugp.data.fetch.inputs import downloads_of
from crugp.errors import InputError

LEARNED = {"covariance": "learned", "years": "1850-"}
BOTH = ["1979-2010", "2001-2010 minus 1851-1900"]


def labels(changes, **keys):
    settings = checked(Analysis, LEARNED | {"changes": changes} | keys)
    return [change.label for change in settings.changes]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (BOTH, BOTH),
        ("1979-2010, 2001-2010 minus 1851-1900", BOTH),
        ("1979–2010; 2001—2010  MINUS 1851 – 1900", BOTH),
        ("[1979 to 2010, '2001..2010 Minus 1851:1900', 1979-2010]", BOTH),
        ([(1979, 2010), range(1979, 2011)], ["1979-2010"]),
        ("1979- 2010", ["1979-2010"]),
        ("1979- 1990-2000", ["1979-", "1990-2000"]),
        (["1979-", "2010 minus 1900"], ["1979-", "2010 minus 1900"]),
        ("Last 10 years minus 1850-1900, last 30", ["last 10 minus 1850-1900", "last 30"]),
        ("2001- minus 1900-1900", ["2001- minus 1900"]),
        (None, []),
        ([], []),
    ],
)
def test_changes_as_people_write_them(typed, meant):
    assert labels(typed) == meant


@pytest.mark.parametrize(
    "words",
    [
        BOTH,
        [",".join(BOTH)],
        ["1979-2010,", "2001-2010", "minus", "1851-1900"],
        ["1979", "-", "2010", "--changes", "2001", "to", "2010", "minus", "1851-1900"],
    ],
)
def test_the_flag_takes_its_words_quoted_or_not(words):
    options = build_parser().parse_args(["interpolate", "a.nc", "--changes", *words, "-o", "b.nc"])
    assert labels(settings_in(options, Analysis)["changes"]) == BOTH


def test_a_yaml_list_survives_the_round_trip_through_json(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text("changes:\n  - last 10 minus 1850-1900\n  - 1979-\n")
    settings = checked(Analysis, LEARNED | read_config(path))
    assert settings.model_dump(mode="json")["changes"] == ["last 10 minus 1850-1900", "1979-"]
    assert Analysis.model_validate_json(settings.model_dump_json()) == settings
    assert checked(Analysis, dict(settings)) == settings


@pytest.mark.parametrize(
    ("changes", "keys", "words"),
    [
        ("warming", {}, "write a trend as 1979-2010"),
        ("2001-2010 - 1851-1900", {}, "write a trend as"),
        ("2001-2010 minus", {}, "write a trend as"),
        ("2001-2010 minus 1951-1960 minus 1901-1910", {}, "write a trend as"),
        (True, {}, "write a trend as"),
        ((1979, 2010), {}, "3 years or more, which 1979 is not"),
        ("2009-2010", {}, "3 years or more"),
        ("last 2", {}, "3 years or more"),
        ("last 0 minus 1900", {}, "at least one year"),
        ("1979-10", {}, "in full"),
        ("1901-1910 minus 1901-1910", {}, "two different periods"),
        ("1979-2010", {"covariance": "stationary"}, "takes each step alone.*Set that"),
        ("2001-2010 minus 1849-1900", {}, "1849-1900 reaches outside `years`"),
        ("1979-2010", {"years": "1900-2009"}, "reaches outside"),
        ("1979-", {"years": "1900-1978"}, "reaches outside"),
        ("last 30", {"years": "1981-2009"}, "reaches outside"),
    ],
)
def test_changes_that_cannot_be_given_are_refused(changes, keys, words):
    with pytest.raises(InputError, match=words):
        labels(changes, **keys)


def test_changes_rerun_no_fit():
    plain = checked(Analysis, LEARNED)
    asking = checked(Analysis, LEARNED | {"changes": BOTH})
    for stage in (PREPARE, LEARN, FIT):
        assert stage.settings(asking) == stage.settings(plain)


def test_the_record_of_a_pattern_is_an_input_of_learning(tmp_path):
    model = tmp_path / "model.nc"
    model.write_bytes(b"")
    settings = checked(Analysis, LEARNED | {"source": "example", "pattern_from": f"{model}:tas"})
    assert model in LEARN.reads(LEARN.settings(settings))
    assert model in input_files(settings)
    remote = settings.model_copy(update={"pattern_from": "gistemp:tempanomaly"})
    assert downloads_of(remote) == ["gistemp"]
    with pytest.raises(InputError, match="pattern_from needs covariance: learned"):
        checked(Analysis, {"pattern_from": "model.nc"})


SHIPPED = ["last 10 minus 1850-1900", "1979-"]


@pytest.mark.parametrize(
    ("keys", "changes", "has_hindcast"),
    [
        ({}, SHIPPED, True),
        ({"source": "copy.nc", "members": 5, "covariance": "learned"}, SHIPPED, True),
        ({"years": "1850-2010"}, SHIPPED, True),
        ({"years": "1950-"}, ["1979-"], False),
        ({"years": "1850-1980"}, SHIPPED[:1], False),
        ({"years": 2011}, [], False),
        ({"covariance": "stationary"}, [], False),
        ({"learn_from": "covariance.nc"}, [], False),
        ({"months": "DJF"}, [], False),
        ({"region": "0,40,-30,0", "changes": "1960-"}, ["1960-"], False),
    ],
)
def test_the_records_own_periods_give_way_to_a_users_keys(keys, changes, has_hindcast):
    record = load_config({"analyses": {"record": keys}}, "mine.yaml").analyses["record"]
    assert [change.label for change in record.changes] == changes
    assert bool(record.hindcast) == has_hindcast


def test_a_users_own_changes_never_give_way():
    keys = {"years": "1990-", "changes": "1979-"}
    with pytest.raises(InputError, match=r"analyses\.record: changes: 1979- reaches outside"):
        load_config({"analyses": {"record": keys}}, "mine.yaml")
