"""Tables as CSV and LaTeX, and figures as PDF and PNG."""

import io
import logging
import math

import pandas as pd
import pytest
from PIL import Image

import mpec
from mpec.report import exports, plots
from mpec.report.blocks import PageTable
from mpec.report.formatting import cells, header
from mpec.study.drawing import new_axes
from tests.report.towns import HOSTILE


def test_an_export_keeps_every_digit_and_replaces_only_its_own_files(command, folder, tmp_path):
    out = tmp_path / "paper"
    command("report", folder, "--quick", "--export", out)
    exported, stored = (
        pd.read_csv(path, dtype={"id": str})
        for path in (out / "tables" / "outcomes.csv", folder / "places.csv")
    )
    pd.testing.assert_frame_equal(exported, stored, check_exact=True)
    assert "'=1+1" in exported["id"].tolist()
    assert r"\begin{tabular}" in (out / "tables" / "estimates.tex").read_text()
    assert b"NotoSansSC" in (out / "figures" / "prices-in-b-a-b-b.pdf").read_bytes()
    with Image.open(out / "figures" / "map-of-prices.png") as picture:
        assert picture.width == 1440

    (mine := out / "tables" / "mine.tex").write_text("mine")
    exports.write_exports(out, {"tables/estimates.csv": b"new"})
    assert sorted(path.name for path in out.glob("*/*")) == ["estimates.csv", "mine.tex"]
    with pytest.raises(mpec.InputError, match="was not written by mpec"):
        exports.write_exports(out, {"tables/mine.tex": b"ours"})
    assert mine.read_text() == "mine"


def test_a_spreadsheet_runs_no_cell_and_no_header():
    table = PageTable(
        "", pd.DataFrame({"=1+1": ["@SUM(A1)", "-x", "北京"], "value": [-1.5, None, 0]})
    )
    assert exports.csv(table) == "\ufeff'=1+1,value\n'@SUM(A1),-1.5\n'-x,\n北京,0.0\n"


def test_latex_sets_names_as_text_and_a_missing_number_as_a_dash():
    rows = pd.DataFrame({"a_b": HOSTILE[:5], "x": [-1.5, math.nan, 2e-9, math.inf, 12345.0]})
    lines = exports.latex(PageTable("100%", rows)).splitlines()
    assert lines[lines.index(r"\midrule") + 1 : lines.index(r"\bottomrule")] == [
        r"\textless{}b\textgreater{}A\&B\textless{}/b\textgreater{} & $-1.500$ \\",
        r"=1+1 & --- \\",
        r"50\%\_x & $2\times10^{-9}$ \\",
        r"\$\textbackslash{}frac\{\$ & $\infty$ \\",
        r"北京 & $12{,}345$ \\",
    ]
    assert {r"\caption{100\%}", r"a\_b & x \\"} < set(lines)
    assert "ctex" in lines[0]


def drawn(text):
    with plots.styled():
        axes = new_axes(text, height=0.8)
        png = plots.pictures(axes.figure, "figure")["png"]
    with Image.open(io.BytesIO(png)) as picture:
        return picture.tobytes()


def test_chinese_letters_are_drawn_and_not_boxes(caplog):
    with caplog.at_level(logging.WARNING):
        assert drawn("北京") != drawn("上海")
        assert not caplog.records
        drawn("\U0010fffd")
    assert "U+10FFFD" in caplog.text


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([1.5, math.nan, -20.25], ["1.50", "—", "−20.25"]),
        ([1e-7, 250.0], ["1e−7", "250"]),
        ([110000, 7], ["110000", "7"]),
        ([19612368.4, 250000.0], ["19,612,368", "250,000"]),
    ],
)
def test_a_column_keeps_small_and_missing_numbers_apart_from_zero(values, shown):
    assert cells(pd.Series(values)) == shown


def test_a_percentage_says_so_in_its_header():
    names = ["wage_pct", "wage_pct_lower", "pct", "pct_upper", "pctile"]
    assert list(map(header, names)) == [
        "wage, %",
        "wage, lower, %",
        "change, %",
        "upper, %",
        "pctile",
    ]
