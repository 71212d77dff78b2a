import csv

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpec import InputError
from mpec.files.tables import Table, csv_text

CLEAN = "id,size\n北京,1.5\nNA,2\n007,30.25\n"


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = Table(path)
    return dict(zip(table.keys("id"), table.numbers("size"), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "\n" + CLEAN.replace("\n", "\n,\n\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",", " , ").replace("id", "ID").replace("size", "Size "),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        'size,"note; more",id\n1.5,"a,\nb",北京\n2,,"NA"\n3.025E1,,007',
    ],
)
def test_a_table_as_people_save_it_reads_as_the_clean_one(tmp_path, content):
    assert read(tmp_path / "t.csv", content) == {"北京": 1.5, "NA": 2, "007": 30.25}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("gbk"), "line 2: the text is not UTF-8"),
        (CLEAN.encode("utf-16-le"), "not UTF-8"),
        (b"PK\x03\x04...", "a workbook or an archive"),
        ("", "has no data"),
        ("id,size\n", "has no data"),
        ("id,size\nA,1,500\n", "line 2: the row has 3 cells"),
        ('id,size\nA,"1,500"\n', "'1,500' is not a plain number"),
        ("id;size\nA;1.500\nB;20\n", "a decimal or a thousands separator"),
        ("id;size\nA;1.500,5\n", "a decimal or a thousands separator"),
        ("id,size\nA\n", r"line 2 \(A\), column 'size': it is empty"),
        ("id,size\nA,nan\n", "'nan' is not a plain number"),
        ("id,size\nA,1_000\n", "not a plain number"),
        ("id,size\n,1\n", "column 'id': it is empty"),
        ("id,size,Size\nA,1,2\n", "two columns named 'size'"),
        ('id,size\n"A,1\nB,2\n', "Check its quotes"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "t.csv", content)


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("mpec.files.text.MOST_BYTES", 10)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path / "t.csv", CLEAN)


NAMES = st.text("ab=+-@'\",;1. 京", min_size=1).filter(lambda name: name == name.strip())


@given(st.dictionaries(NAMES, st.floats(allow_nan=False), min_size=1))
def test_what_is_written_is_read_back_exactly(tmp_path_factory, values):
    text = csv_text(pd.DataFrame({"id": list(values), "size": list(values.values())}))
    assert read(tmp_path_factory.mktemp("round") / "t.csv", text) == values
    assert not any(row[0].startswith(("=", "@")) for row in csv.reader(text.splitlines()))
