"""Each model reads the same values from its tables in any form, and heeds their keys."""

import tomllib
from contextlib import suppress

import pandas as pd
import pytest
import tomli_w

import mpec
from mpec.files.tables import NUMBER, Table


def as_export(rows, path):
    """As a European spreadsheet saves it."""
    commas = rows.apply(lambda x: x.mask(x.str.fullmatch(NUMBER), x.str.replace(".", ",")))
    body = commas.rename(columns=lambda name: f" {name.title()}").to_csv(sep=";", index=False)
    path.write_text(f"Tabelle für 2010\n\n{body}\nQuelle: erfunden\n", "utf-16")
    return {"decimal": ","}


def as_workbook(rows, path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="xlsxwriter") as book:
        rows.head(1).to_excel(book, sheet_name="草稿", index=False)
        rows.to_excel(book, sheet_name="数据", index=False, startrow=2)
    return {"sheet": "数据", "decimal": "."}  # Its numbers are stored as text.


def rewritten(entry, form, folder):
    """A run file's entries, with each table that they name saved in another form."""
    if isinstance(entry, list):
        return [rewritten(each, form, folder) for each in entry]
    if isinstance(entry, str) and entry.endswith(".csv"):
        entry = {"file": entry}
    if not isinstance(entry, dict):
        return entry
    if not entry.get("file", "").endswith(".csv"):
        return {key: rewritten(each, form, folder) for key, each in entry.items()}
    clean = folder / entry["file"]
    other = clean.with_suffix(".other")
    keys = form(pd.read_csv(clean, dtype=str, keep_default_na=False), other)
    return entry | keys | {"file": other.name}


class AllRead(BaseException):
    """Ends a build that has read its tables and would now estimate for seconds."""


def stop(*arguments):
    raise AllRead


@pytest.fixture
def read_by(monkeypatch):
    """The values that checking a run takes, by file and column."""
    taken = {}

    def recording(read):
        def column(table, name, **options):
            values = read(table, name, **options)
            taken[table.path.stem, name.casefold()] = list(map(str, values))
            return values

        return column

    for kind in ("text", "numbers"):
        monkeypatch.setattr(Table, kind, recording(getattr(Table, kind)))
    monkeypatch.setattr("mpec.FirstStep.estimate", stop)

    def check(run):
        taken.clear()
        with suppress(AllRead):
            assert mpec.check_run(mpec.load_run(run)).passed
        return dict(taken)

    return check


@pytest.mark.parametrize("model", mpec.list_starters())
def test_a_starters_tables_read_the_same_in_other_forms(model, read_by, tmp_path):
    run = mpec.init_run(model, tmp_path).run
    clean, entries = read_by(run), tomllib.loads(run.read_text("utf-8"))
    assert {file for file, _ in clean} >= {path.stem for path in tmp_path.glob("*.csv")}
    for form in (as_export, as_workbook):
        run.write_text(tomli_w.dumps(rewritten(entries, form, tmp_path)), "utf-16")
        assert read_by(run) == clean


def test_check_heeds_the_keys_of_an_experiments_table(command, edit, tmp_path):
    run = mpec.init_run("trade", tmp_path).run
    as_workbook(pd.DataFrame({"region": ["A", "B"], "size": [1, 2]}), tmp_path / "more.xlsx")
    entry = 'tables.more = { file = "more.xlsx", sheet = "数据" }'
    edit(run, "options.column", f"{entry}\noptions.column")
    assert "is ready" in command("check", run)
