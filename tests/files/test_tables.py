import csv
import math

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpec import InputError
from mpec.files.tables import Table, csv_text

CLEAN = "id,size\n北京,1.5\nNA,2\n007,30.25\n"
SIZES = {"北京": 1.5, "NA": 2, "007": 30.25}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
WIDER = "id,kind,size\n北京,a,1.5\nNA,b,2\n007,c,30.25\n"


@pytest.mark.parametrize("needs", [("id", "size"), ()])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace("\n", "\r"),
        "\n" + CLEAN.replace("\n", "\n,\n\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",", "\xa0, ").replace("id", "ID").replace("size", "Ｓize "),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "|"),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        "Towns, by size\n" + EUROPEAN + "Source: a census, 2010\n",
        "Towns,\n,\n" + CLEAN + ",\nNote:,rounded\nand revised,\n",
        "标题\n" + CLEAN + "注：含港口\n数据来源：统计局\n",
        f"```csv\n{CLEAN}```\n",
        "Exported by,someone\nRows,3\n\n" + WIDER,
        "Place,,Measures\n" + WIDER,
        'size,"note; more",id\n1.5,"a,\nb",北京\n2,,"NA"\n3.025E1,,007',
        "id,,size\n北京,a,1.5\nNA,b,2\n007,c,30.25\n",
    ],
)
def test_a_table_as_people_save_it_reads_as_the_clean_one(sizes, content, needs):
    assert sizes(content, needs=needs) == SIZES


@pytest.mark.parametrize(
    ("content", "message", "keys"),
    [
        (CLEAN.replace("size\n", "size\n,km²\n"), r"skip_lines = \[2\]", {"skip_lines": 2}),
        (CLEAN + "Provisional,\n", r"skip_lines = \[5\]", {"last_line": 4}),
        ('"Towns" of old\n' + CLEAN, "line 1: .* Check its quotes", {"header_line": 2}),
        (CLEAN.replace(",", "  "), 'delimiter = " "', {"delimiter": " "}),
        (CLEAN.replace("size", "sizes"), "Did you mean 'sizes'", {"columns": {"size": "sizes"}}),
        (CLEAN.removeprefix("id"), "no column 'id'", {"columns": {"id": ""}}),
        (CLEAN + "NA,7\n", "line 5: NA is a duplicate of line 3", {"without": {"size": 7}}),
    ],
)
def test_a_key_settles_what_the_message_names(sizes, content, message, keys):
    with pytest.raises(InputError, match=message):
        sizes(content)
    assert sizes(content, **keys) == SIZES


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "has no data"),
        ("id,size\n", {}, "has no data"),
        (CLEAN, {"header_line": 9}, "has no data. Check header_line"),
        (CLEAN, {"skip_lines": 9}, "no row of data at line 9"),
        (CLEAN, {"where": {"id": "08"}}, "No row .* has id = '08'"),
        (CLEAN, {"sheet": "2010"}, "not a workbook"),
        ("id,area\nA,1\n", {"columns": {"sise": "area"}}, "'sise'. Did you mean 'size' there"),
        ("id,size\nA,1,500\n", {}, "line 2: the row has 3 cells"),
        ("id,size\nA\n", {}, r"line 2 \(A\), column 'size': it is empty"),
        ("id,size\nA,1\nChina: Macao,\n", {}, "line 3 .* it is empty"),
        ("id,size\n,1\n", {}, "column 'id': it is empty"),
        ("id,size,Size\nA,1,2\n", {}, "two columns named 'size'"),
        ('id,size\n"A,1\nB,2\n', {}, "line 2: .* Check its quotes"),
        ("<!DOCTYPE html><p>Not found", {}, "a web page"),
    ],
)
def test_a_fault_is_named(sizes, content, keys, message):
    with pytest.raises(InputError, match=message):
        sizes(content, **keys)


def column(*cells, delimiter=";"):
    return f"id{delimiter}size\n" + "".join(f'{k}{delimiter}"{c}"\n' for k, c in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["1.234.567", "2.000"], [1234567, 2000]),
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1\xa0234,5", "1'000"], [1234.5, 1000]),
        (["−1,5e3", "１２"], [-1500, 12]),
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_column_that_proves_its_marks_is_read(sizes, cells, values, delimiter):
    assert list(sizes(column(*cells, delimiter=delimiter)).values()) == values


@pytest.mark.parametrize(
    ("content", "with_point", "with_comma"),
    [
        (column("1,234", "20", delimiter=","), 1234, 1.234),
        (column("1.234", "20"), 1.234, 1234),
        ("id\tsize\tshare\n0\t1.234\t0,25\n", 1.234, 1234),
    ],
)
def test_a_mark_that_could_be_either_must_be_named(sizes, content, with_point, with_comma):
    with pytest.raises(InputError, match=r'line 2 .* or a thousands separator.* decimal = "\."'):
        sizes(content)
    assert sizes(content, decimal=".")["0"] == with_point
    assert sizes(content, decimal=",")["0"] == with_comma


def test_commas_between_cells_go_with_decimal_points(sizes):
    assert sizes("id,size\nA,1.234\n") == {"A": 1.234}


def test_a_list_of_codes_does_not_outweigh_a_column_with_decimal_points(sizes, caplog):
    assert sizes('id,size,lon,neighbours\nA,1.234,20.5,"2,3"\n') == {"A": 1.234}
    assert 'decimal = "."' in caplog.text


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["12.5", "1,234"], "a decimal or a thousands separator"),
        (["12.5", "12,5"], "line 3 .* does not have the decimal mark '.'"),
        (["nan"], "'nan' means no data"),
        *(([odd], "not a plain number") for odd in ("1_000", "5%", "(5)", "10²", "1,23,4", "8 30")),
    ],
)
def test_what_is_no_number_is_refused(sizes, cells, message):
    with pytest.raises(InputError, match=message):
        sizes(column(*cells))


@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=4),
    st.integers(0, 4),
    st.sampled_from([",.", ".,", " ,", " .", "'.", "_,", "_."]),
)
def test_numbers_in_any_locale_are_read_rightly_or_refused(tmp_path_factory, wholes, places, marks):
    values = [whole / 10**places for whole in wholes]
    local = str.maketrans(",.", marks)
    cells = [f"{value:,.{places}f}".translate(local).replace("_", "") for value in values]
    path = tmp_path_factory.mktemp("locale") / "t.csv"
    path.write_text(column(*cells))
    try:
        assert Table(path).numbers("size").tolist() == values
    except InputError as error:
        assert "a decimal or a thousands separator" in str(error)
        assert all(sum(map(cell.count, ".,")) < 2 for cell in cells)


def test_missing_is_never_zero(opened):
    table = opened(column("", "NA", "..", "-99.0", "0"), missing=["..", -99])
    *missing, zero = table.numbers("size", may_be_empty=True)
    assert list(map(math.isnan, missing)) == [True] * 4 and zero == 0


def test_rows_are_chosen_by_pattern_and_the_rest_listed(opened):
    content = "id,size\n1100,9\n1101,4\n1102,5\n,3\n1200,7\n\nSource: a census\n"
    table = opened(content, where={"id": "??00"}, without={"id": 1200})
    assert table.numbers("size").to_dict() == {2: 9}
    assert list(table.left_out.values()) == [[8], [3, 4, 5], [6]]


@pytest.mark.parametrize("content", [CLEAN + "Total,33.75\n", CLEAN.replace("e\n", "e\n全国,34\n")])
def test_a_row_of_totals_is_doubted_until_settled(opened, sizes, content):
    assert 'totals = "drop"' in opened(content).doubt
    assert sizes(content, totals="drop") == SIZES
    assert len(sizes(content, totals="keep")) == 4 and not opened(content, totals="keep").doubt


def test_a_header_in_words_is_found_and_read_once(opened):
    table = opened('Place ID,"Std\nError"\nA,1\n', needs=["place_id"])
    assert table.has("std_error") and table.others("place_id") == ["Std\nError"]


def test_a_near_miss_of_an_optional_column_is_pointed_out(opened, caplog):
    assert not opened("id,size,tarif\nA,1,0.1\n").has("tariff")
    assert 'columns = { tariff = "tarif" }' in caplog.text


def test_a_matrix_is_read_by_its_labels(opened):
    matrix = {"rows": "to", "columns": "from", "values": "cost"}
    table = opened("Costs\n,B,01\n01,2,\nB,x,3\n", matrix=matrix, missing="x")
    costs = table.numbers("cost", may_be_empty=True).set_axis(table.keys("from", "to"))
    assert costs.dropna().to_dict() == {("B", "01"): 2, ("01", "B"): 3}
    with pytest.raises(InputError, match="line 3, column '01': it is empty"):
        table.numbers("cost")


NAMES = st.text("ab=+-@'\",;1. 京", min_size=1).filter(lambda name: name == name.strip())


@given(st.dictionaries(NAMES, st.floats(allow_nan=False), min_size=1), NAMES)
def test_what_is_written_is_read_back_exactly(tmp_path_factory, values, header):
    text = csv_text(pd.DataFrame({"id": list(values), header: list(values.values())}))
    path = tmp_path_factory.mktemp("round") / "t.csv"
    path.write_bytes(text.encode())
    table = Table(path)
    assert dict(zip(table.keys("id"), table.numbers(header), strict=True)) == values
    cells = [cell for row in csv.reader(text.splitlines()) for cell in row]
    assert not any(cell.startswith(("=", "@")) for cell in cells)


def test_our_own_table_keeps_rows_that_look_like_notes(tmp_path):
    (tmp_path / "t.csv").write_text("id,size\nA,1\nNote: B,\n")
    assert list(Table(tmp_path / "t.csv").keys("id")) == ["A", "Note: B"]


@pytest.mark.parametrize("table", [{"id": ["北京"]}, {"人口": [1]}, {"ID": [1]}])
def test_excel_is_told_the_encoding(table):
    assert csv_text(pd.DataFrame(table)).encode().startswith(b"\xef\xbb\xbf")


def test_a_column_of_truths_is_ones_and_zeros(sizes):
    assert sizes("id,size\na,TRUE\nb,False\n") == {"a": 1, "b": 0}
    with pytest.raises(InputError, match="not a plain number"):
        sizes("id,size\na,TRUE\nb,2\n")
