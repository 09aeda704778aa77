"""The weights of trends and differences, against pandas' and NumPy's own means and fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from prepared import random_months

from crugp.config.analysis import Analysis
from crugp.config.checking import checked
from crugp.data.prepare import prepare
from crugp.errors import InputError
from crugp.means.changes import resolve_changes, steps_by_year

# From March 1991 to October 2003, so that the first and the last year are there only in part.
DATA = random_months([2.5, 7.5], [42.5, 47.5], months=152, seen=1, start="1991-03")
SERIES = DATA.isel(lat=0, lon=0).to_series()


def changes_of(changes, data=DATA, **keys):
    """Each change's value at the first place, by its label."""
    keys = {"covariance": "learned", "years": "all", "changes": changes} | keys
    settings = checked(Analysis, keys)
    observations = prepare(settings, data)
    values = np.nan_to_num(observations["observed"].values[:, 0, 0])
    resolved = resolve_changes(settings.changes, observations, settings)
    return {change.label: change.weights @ values for change in resolved}


def per_decade(means):
    return 10 * np.polyfit(means.index, means, 1)[0]


@pytest.mark.parametrize("monthly", [True, False])
def test_changes_are_those_of_the_complete_years_means(monthly):
    annual = SERIES.groupby(SERIES.index.year).mean()
    found = changes_of("1993-1999, 1995-, last 8, last 3 minus 1992-1996", monthly=monthly)
    expected = {
        "1993-1999": per_decade(annual.loc[1993:1999]),
        "1995-2002": per_decade(annual.loc[1995:2002]),
        "2000-2002 minus 1992-1996": annual.loc[2000:2002].mean() - annual.loc[1992:1996].mean(),
    }
    assert list(found) == list(expected)
    assert_allclose(list(found.values()), list(expected.values()))


@pytest.mark.parametrize("monthly", [True, False])
def test_a_winter_belongs_to_the_year_that_it_ends_in(monthly):
    winter = SERIES[SERIES.index.month.isin([12, 1, 2])]
    means = winter.groupby(winter.index.year + (winter.index.month == 12)).mean()
    found = changes_of("1992-, last 1 minus 1992", monthly=monthly, months="DJF")
    assert_allclose(found["1992-2003"], per_decade(means))
    assert_allclose(found["2003 minus 1992"], means[2003] - means[1992])


def test_a_source_with_only_some_months_has_years_of_those():
    summers = DATA[DATA["time.month"].isin([6, 7])]
    settings = checked(Analysis, {"years": "all", "monthly": True})
    years, steps = steps_by_year(prepare(settings, summers), settings)
    assert years.tolist() == list(range(1991, 2004))
    assert steps.tolist() == np.arange(26).reshape(13, 2).tolist()


@pytest.mark.parametrize(
    ("changes", "keys", "words"),
    [
        ("1991-2000", {}, "complete years are 1992-2002"),
        ("1995-2003", {"monthly": False}, "complete years are 1992-2002"),
        ("last 12", {}, "complete years are 1992-2002"),
        ("2004- minus 1995", {}, "complete years are 1992-2002"),
        ("2001-", {}, "needs 3 years"),
        ("last 2 minus 2001-2002", {}, "the same years"),
        ("1995-2000", {"years": None}, "has 1. Set `years`"),
        ("1995-2000", {"data": DATA.where(DATA.time != DATA.time[72])}, "part of 1997"),
        (
            "1995-2000",
            {"data": DATA[0].drop_vars("time"), "years": None, "monthly": False},
            "no dates",
        ),
    ],
)
def test_years_that_are_not_all_there_are_refused(changes, keys, words):
    with pytest.raises(InputError, match=words):
        changes_of(changes, **{"monthly": True} | keys)
