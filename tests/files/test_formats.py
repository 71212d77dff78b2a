import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
import xlwt

from mpec import InputError

SIZES = {"北京": 1.234, "NA": 2.0, "007": 30.125}
FRAME = pd.DataFrame({"id": list(SIZES), "size": list(SIZES.values())})
ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]
TEXT = FRAME.to_csv(index=False).encode()


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def workbook(finish=lambda sheet: None, **sheets):
    def write(file):
        with xlsxwriter.Workbook(file) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for line, row in enumerate(rows):
                    sheet.write_row(line, 0, row)
            finish(sheet)

    return written(write)


def old_workbook(file):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for (line, column), cell in np.ndenumerate(np.array(ROWS, object)):
        sheet.write(line, column, cell)
    book.save(file)


def zipped(**files):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return written(write)


def stata(frame, version=118, **options):
    return written(lambda file: frame.to_stata(file, write_index=False, version=version, **options))


FORMATS = {
    "gzip": gzip.compress(TEXT),
    "bzip2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zip": zipped(table=TEXT),
    "workbook": workbook(data=ROWS),
    "workbook with margins": workbook(data=[["Towns"], [], *(["", *row] for row in ROWS)]),
    "workbook with notes": workbook(notes=[["About"], ["From a census"]], data=ROWS, spare=[]),
    "zipped workbook": zipped(table=workbook(data=ROWS)),
    "old workbook": written(old_workbook),
    "opendocument": written(lambda file: FRAME.to_excel(file, engine="odf", index=False)),
    "stata": stata(FRAME),
    "stata floats": stata(FRAME.astype({"size": "float32"})),
    "parquet": written(FRAME.to_parquet),
    "parquet with an index": written(FRAME.astype({"id": "category"}).set_index("id").to_parquet),
}


@pytest.mark.parametrize("form", FORMATS)
def test_each_format_reads_as_the_clean_file_whatever_its_name(sizes, form):
    assert sizes(FORMATS[form]) == SIZES


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zip", "workbook", "stata", "parquet"])
@pytest.mark.parametrize("share", [0.3, 0.6])
def test_a_file_cut_short_is_refused(sizes, form, share):
    with pytest.raises(InputError, match="damaged"):
        sizes(FORMATS[form][: int(share * len(FORMATS[form]))])


@pytest.mark.parametrize(
    "write",
    [
        lambda f: workbook(data=[list(f), [110101001001, 5], [7, None]]),
        stata,
        lambda f: written(f.to_parquet),
    ],
)
def test_stored_codes_are_whole_and_stored_gaps_are_missing(opened, write):
    table = opened(write(pd.DataFrame({"id": [110101001001.0, 7.0], "size": [5, np.nan]})))
    assert list(table.keys("id")) == ["110101001001", "7"]
    np.testing.assert_equal(table.numbers("size", may_be_empty=True).to_numpy(), [5, np.nan])


def test_a_long_code_beside_a_gap_keeps_every_digit(opened):
    frame = pd.DataFrame({"id": pd.array([2**60 + 1, None], "Int64"), "size": [1, 2]})
    ids = opened(written(frame.to_parquet)).text("id", may_be_empty=True)
    assert ids.tolist() == [str(2**60 + 1), ""]


def test_one_of_several_sheets_must_be_chosen(sizes):
    content = workbook(Old=[ROWS[0], ["A", 1]], New=ROWS)
    with pytest.raises(InputError, match=r'the sheets Old, New.* sheet = "Old"'):
        sizes(content)
    with pytest.raises(InputError, match=r"no sheet 'News'. Did you mean 'New'"):
        sizes(content, sheet="News")
    assert sizes(content, sheet="new") == SIZES


def test_only_text_in_a_sheet_depends_on_the_decimal_mark(sizes):
    content = workbook(data=[ROWS[0], ["A", 1.234], ["B", "1.234"]])
    with pytest.raises(InputError, match=r"row 3 \(B\).* a decimal or a thousands separator"):
        sizes(content)
    assert sizes(content, decimal=",") == {"A": 1.234, "B": 1234}


def test_a_merged_name_labels_its_rows_but_a_merged_number_is_not_repeated(opened):
    def merge(sheet):
        sheet.merge_range("A2:A3", "North")
        sheet.merge_range("B2:B3", 5)

    table = opened(workbook(merge, data=[["id", "size", "year"], ["", "", 1], ["", "", 2]]))
    assert list(table.keys("id", "year")) == [("North", "1"), ("North", "2")]
    with pytest.raises(InputError, match=r"row 3 .* it is empty"):
        table.numbers("size")


@pytest.mark.parametrize(
    "write",
    [
        lambda sheet: sheet.write_column("B3", ["=B2*2", "=B2*3"]),
        lambda sheet: sheet.write_array_formula("B3:B4", "{=B2*{2;3}}"),
        lambda sheet: [sheet.write_formula(cell, "=B2*2", value="") for cell in ("B3", "B4")],
    ],
)
def test_a_formula_that_was_never_calculated_is_not_a_zero(opened, caplog, write):
    table = opened(workbook(write, notes=[["About"]], data=[ROWS[0], ["A", 1], ["B"], ["C"]]))
    assert "never calculated, the first in row 3" in caplog.text
    np.testing.assert_equal(table.numbers("size", may_be_empty=True).tolist(), [1, np.nan, np.nan])


def test_a_formula_that_was_calculated_may_be_zero(sizes, caplog):
    def calculate(sheet):
        sheet.write_formula("B2", "=1-1", value=0)
        sheet.write_formula("B3", "=1+1", value=2)

    content = workbook(calculate, spare=[["=1"]], data=[ROWS[0], ["A"], ["B"]])
    assert sizes(content, sheet="data") == {"A": 0, "B": 2}
    assert not caplog.text


def test_stata_labels_are_text_and_their_codes_are_numbers(opened):
    labels = {"id": {11: "Beijing"}, "size": {0: "no", 1: "yes"}, "year": {1: "2002", 2: "2007"}}
    content = stata(
        pd.DataFrame({"id": [11, 12], "size": [1, 0], "year": [2, 1]}), value_labels=labels
    )
    table = opened(content)
    assert list(table.keys("id")) == ["Beijing", "12"]
    assert table.numbers("size").tolist() == [1, 0]
    assert table.numbers("year").tolist() == [2007, 2002]
    assert list(opened(content, labels=False).keys("id")) == ["11", "12"]


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_is_in_its_own_code_page(sizes, version):
    ids = [name.encode("gbk").decode("latin-1") for name in ("北京", "广州")]
    assert sizes(stata(pd.DataFrame({"id": ids, "size": [1, 2]}), version)) == {
        "北京": 1,
        "广州": 2,
    }


def test_an_archive_of_several_files_is_refused(sizes):
    with pytest.raises(InputError, match=r"an archive of 2 files \(one, two\)"):
        sizes(zipped(one=TEXT, two=TEXT))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress, lambda text: zipped(a=text)])
def test_the_limit_on_bytes_counts_them_unpacked(sizes, monkeypatch, pack):
    monkeypatch.setattr("mpec.files.reading.text.MOST_BYTES", 1000)
    with pytest.raises(InputError, match="over the limit"):
        sizes(pack(TEXT + b"\n" * 1000))


@pytest.mark.parametrize("form", ["gzip", "stata", "parquet"])
def test_too_many_cells_are_refused(sizes, monkeypatch, form):
    monkeypatch.setattr("mpec.files.reading.text.MOST_CELLS", 5)
    with pytest.raises(InputError, match="over the limit of 5 cells"):
        sizes(FORMATS[form])


def test_a_stray_cell_far_from_the_table_is_refused_but_a_format_there_is_not(sizes):
    with pytest.raises(InputError, match="1,048,576 rows and 16,384 columns, over the limit"):
        sizes(workbook(lambda sheet: sheet.write("XFD1048576", 1), data=ROWS))

    def colour(sheet):
        sheet.write_blank("XFD1048576", None, sheet.default_url_format)

    assert sizes(workbook(colour, data=ROWS)) == SIZES
