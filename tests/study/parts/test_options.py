import pytest

import mpec
from mpec.study.parts.options import id_among, within


@pytest.fixture
def inputs_of(tmp_path):
    def opened(value):
        (tmp_path / "run.toml").write_text(f'model = "land"\noptions.x = {value}\n')
        return mpec.Inputs(mpec.load_run(tmp_path / "run.toml"))

    return opened


def test_the_lower_end_is_allowed_only_if_the_range_is_closed(inputs_of):
    assert within(inputs_of(0), "x", 0.5, 0, 1, closed=True) == 0
    with pytest.raises(mpec.InputError, match=r"is 0\. Give a number above 0 and below 1"):
        within(inputs_of(0), "x", 0.5, 0, 1)


@pytest.mark.parametrize("value", [-0.1, 1, "nan"])
def test_a_number_outside_a_closed_range_is_refused(inputs_of, value):
    with pytest.raises(mpec.InputError, match="Give a number from 0 to below 1"):
        within(inputs_of(value), "x", 0.5, 0, 1, closed=True)


def test_an_id_may_be_a_number_and_must_be_in_the_data(inputs_of):
    assert id_among(inputs_of(5), "x", ["4", "5"], "4") == "5"
    assert id_among(inputs_of(5), "other", ["4", "5"], "4") == "4"
    with pytest.raises(mpec.InputError, match=r"which the data lack\. Did you mean 'North'"):
        id_among(inputs_of('"Nort"'), "x", ["North", "South"], "South")
