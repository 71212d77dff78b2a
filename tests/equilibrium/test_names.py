"""Names of parameters, by family and by member."""

import pytest

from mpec.equilibrium.names import spread
from mpec.errors import InputError

KNOWN = ["cost", "barrier.St", "barrier.St. Louis", "tariff.a,b"]


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ({"barrier": 2}, {"barrier.St": 2, "barrier.St. Louis": 2}),
        ({"barrier.St": 3, "barrier": 2}, {"barrier.St": 3, "barrier.St. Louis": 2}),
        ({"barrier": {"St": 3}}, {"barrier.St": 3}),
        ({"tariff": {("a", "b"): 1}}, {"tariff.a,b": 1}),
    ],
)
def test_an_entry_reaches_the_members_it_names(entries, expected):
    assert spread(entries, KNOWN, "parameter") == expected


def test_the_start_of_a_name_is_not_a_family():
    with pytest.raises(InputError, match="no parameter 'bar'"):
        spread({"bar": 2}, KNOWN, "parameter")
