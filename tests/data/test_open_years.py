"""`years` that run to the end of the record."""

import fields
import pytest

from crugp import InputError
from crugp.config.data import DataSettings
from crugp.data.prepare import prepare

RECORD = fields.monthly_field(48)[0]
RECORD[41:] = float("nan")  # As some files are padded: the data end in May 2004.


@pytest.mark.parametrize(
    ("settings", "first", "last"),
    [
        ({"years": "all", "monthly": True}, (2001, 1), (2004, 12)),
        ({"years": "2003-", "months": "JJA"}, (2003, 0), (2003, 0)),
        ({"years": "2002–", "months": "DJF"}, (2002, 0), (2004, 0)),
    ],
)
def test_open_years_end_with_the_last_that_has_data(settings, first, last):
    found = prepare(DataSettings(min_fraction=0, **settings), RECORD)
    dates = list(zip(found.year.values, found.month.values, strict=True))
    assert (dates[0], dates[-1]) == (first, last)


def test_a_start_after_the_record_is_refused():
    with pytest.raises(InputError, match="outside the record"):
        prepare(DataSettings(years="2010-"), RECORD)
