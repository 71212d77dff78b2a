"""A table of pairs, read as a matrix in the order of the places."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpec

RUN = 'model = "cities"\nplaces.file = "places.csv"\n[tables.pairs]\nfile = "pairs.csv"\n'
WIDE = 'matrix = { rows = "work", columns = "home", values = "n" }'
LONG = "home,work,n\n01,01,5\n01,2,3\n2,2,7\n"


def read(folder, table, places=("01", "2"), keys="", **how):
    (folder / "places.csv").write_text("\n".join(["id", *places]))
    (folder / "pairs.csv").write_text(table)
    (folder / "run.toml").write_text(RUN + keys)
    inputs = mpec.Inputs(mpec.load_run(folder / "run.toml"))
    return inputs.matrix("pairs", "home", "work", "n", **how), inputs.notes


@given(order=st.permutations(range(9)), places=st.permutations("abc"))
def test_the_order_of_rows_and_places_does_not_matter(tmp_path_factory, order, places):
    rows = [f"{'abc'[k // 3]},{'abc'[k % 3]},{k}" for k in order]
    matrix, _ = read(tmp_path_factory.mktemp("run"), "\n".join(["home,work,n", *rows]), places)
    assert list(matrix.index) == list(matrix.columns) == list(places)
    assert matrix.loc[list("abc"), list("abc")].to_numpy().ravel().tolist() == list(range(9))


def test_a_wide_table_whose_rows_are_the_other_end_is_turned_round(tmp_path):
    matrix, notes = read(tmp_path, "county,2,01\n01,0,5\n2,7,3\n", keys=WIDE)
    assert matrix.equals(read(tmp_path, LONG, unlisted="zero")[0])
    assert matrix.to_numpy().tolist() == [[5, 3], [0, 7]]
    assert (matrix.index.name, matrix.columns.name, notes) == ("home", "work", [])


@pytest.mark.parametrize("places", [("1", "2"), ("001", "002")])
def test_codes_match_whatever_their_leading_zeros(tmp_path, places):
    matrix, notes = read(tmp_path, LONG, places, unlisted="zero")
    assert matrix.loc[places] == 3
    assert f"leading zeros are ignored to read 01 as {places[0]}" in notes[0]


def test_codes_that_differ_only_by_zeros_stay_apart(tmp_path):
    matrix, _ = read(tmp_path, LONG.replace("2", "1"), ("1", "01"), unlisted="zero")
    assert matrix.to_numpy().tolist() == [[7, 0], [3, 5]]
    with pytest.raises(mpec.InputError, match="'001' is not one of the places"):
        read(tmp_path, LONG.replace("2", "001"), ("1", "01"), unlisted="zero")


def test_missing_cells_and_an_unread_diagonal_are_nan(tmp_path):
    table, how = "c,01,2\n01,0,999\n2,4,0\n", {"positive": True, "diagonal": False}
    matrix, _ = read(tmp_path, table, keys=f"{WIDE}\nmissing = 999", unlisted="missing", **how)
    np.testing.assert_equal(matrix.to_numpy(), [[np.nan, 4], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("table", "how", "complaint"),
    [
        (LONG, {}, "no row for the home 2 and the work 01 .* in both orders"),
        (LONG.replace("2,2,7\n", ""), {"unlisted": "zero"}, "each place with itself"),
        (LONG + "2,01,\n", {"unlisted": "zero"}, "line 5, column 'n'.* not taken for zero"),
        (LONG + "2,01,-1\n", {}, "line 5, column 'n': it is -1"),
        (LONG + "2,01,inf\n", {}, "must be finite"),
        (LONG + "2,01,0\n", {"positive": True}, "must be positive"),
        (LONG + "2,3,1\n", {}, "line 5, column 'work': '3' is not one of the places"),
        (LONG + "01,2,1\n", {}, "duplicate of line 3"),
        (LONG + "1,2,1\n", {}, "both 01 and 1 in the column 'home'"),
        (LONG, {"unlisted": 0}, "unlisted=0"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, table, how, complaint):
    with pytest.raises(mpec.InputError, match=complaint):
        read(tmp_path, table, **how)
