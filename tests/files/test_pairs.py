"""Matrices between places are written a block at a time, and read back in every form."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geography
import mpec
from mpec.files.folders import COSTS
from mpec.files.pairs import pair_files
from mpec.files.results import write_result
from mpec.files.sections import Matrix, Reading
from mpec.files.tables import Table, csv_text

IDS = ["007", "=1+1", 'Ash, "old"', "北京", "two\nlines"]
AWKWARD = [0.0, 1.0, 1e-5, 1.5e-7, 1e9 + 0.5, 2e15, 1e16, 1.234, np.inf, 0.1 + 0.2]


def written(content):
    content(file := io.BytesIO())
    return file.getvalue().decode()


@given(
    st.lists(st.floats(0) | st.sampled_from([*AWKWARD, np.nan]), min_size=12, max_size=12),
    st.permutations([*IDS, "a", "b"]),
    st.integers(1, 13),
)
def test_the_csv_is_that_of_the_whole_table(values, ids, block):
    matrix = pd.DataFrame(np.reshape(values, (4, 3)), ids[:4], ids[2:5])
    table = geography.long_form(matrix, "km").query("origin != destination")
    table.insert(2, "mode", "-road")
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr("mpec.files.pairs.BLOCK_ROWS", block)
        files = pair_files("d", "km", {("-road",): matrix}, ["mode"], within=False)
        assert written(files["d.csv"]) == csv_text(table)


def read(path, **keys):
    table = Table(path, how=Reading(**keys), needs=["origin", "destination", "cost"])
    return table.numbers("cost").set_axis(table.keys("destination", "origin")).unstack()


@pytest.mark.parametrize("form", ["csv", "parquet", "matrix"])
@pytest.mark.parametrize("origins", [IDS, IDS[3:]])
def test_every_form_is_read_back_the_right_way_round(form, origins, tmp_path, monkeypatch):
    monkeypatch.setattr("mpec.files.pairs.BLOCK_ROWS", 7)
    values = np.random.default_rng(0).permutation([*AWKWARD, *np.arange(15) / 7]).reshape(5, 5)
    matrix = pd.DataFrame(values, IDS, IDS)[origins]
    files = pair_files("costs", "cost", {(): matrix}, form=form)
    write_result(tmp_path, COSTS, {}, files)
    found = read(tmp_path / next(iter(files)))
    assert found.shape == matrix.shape
    assert (found.loc[IDS, origins].to_numpy() == matrix.to_numpy()).all()


def test_a_key_may_not_turn_our_matrix_round(tmp_path):
    matrix = pd.DataFrame([[1, 2], [3, 1]], IDS[:2], IDS[:2])
    write_result(tmp_path, COSTS, {}, pair_files("costs", "cost", {(): matrix}, form="matrix"))
    right = Matrix(rows=["destination"], columns="origin", values="cost")
    assert read(tmp_path / "costs.csv", matrix=right).loc[IDS[0], IDS[1]] == 2
    wrong = Matrix(rows=["origin"], columns="destination", values="cost")
    with pytest.raises(mpec.InputError, match="other way round"):
        read(tmp_path / "costs.csv", matrix=wrong)


def test_modes_that_differ_in_case_get_files_that_differ_in_more():
    matrices = {(mode,): pd.DataFrame([[1.0]]) for mode in ("Road", "road", "a/b")}
    names = pair_files("d", "km", matrices, ["mode"], "matrix")
    assert list(names) == ["d-Road.csv", "d-road_.csv", "d-a%2Fb.csv"]
