import pytest

import mpec


def test_overrides_take_toml_values_at_any_depth():
    settings = mpec.load_run(
        "demo",
        overrides=[
            "parameters.barrier.City01=2",
            'parameters.barrier."New Town"=3',
            "geography.modes.road.layers.1.cost = 4.5",
            "estimation.weights=identity",
            "estimation.bounds.trade_cost=[1, inf]",
            "estimation.require_stable=false",
        ],
    ).settings
    assert settings.parameters["barrier.City01"] == 2
    assert settings.parameters["barrier.City02"] == 1.1
    assert settings.parameters["barrier.New Town"] == 3
    assert [layer.cost for layer in settings.geography.modes["road"].layers] == [2.5, 4.5]
    assert settings.estimation.weights == "identity"
    assert settings.estimation.bounds == {"trade_cost": [1, float("inf")]}
    assert settings.estimation.require_stable is False


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("parameters.trade_cost", "has no value"),
        ("a b=1", "is not a key"),
        ("model.name=1", "cannot be set"),
        ("geography.modes.road.layers.7.cost=1", "there is no '7'"),
        ("geography.ports.within=1", "Did you mean 'within_km'"),
        ("places=3", "'places' is 3, but should be a table"),
        ("parameters.trade_cost=nan", "must be a finite number"),
        ("estimation.weights=best", 'must be "identity", "relative" or a table'),
        ("estimation.bounds.trade_cost=[1]", "estimation.bounds.trade_cost"),
        ("costs.file=costs.csv", r"either \[costs\] or \[geography\]"),
    ],
)
def test_a_bad_override_is_named(override, message):
    with pytest.raises(mpec.InputError, match=message):
        mpec.load_run("demo", overrides=[override])


def test_data_comes_from_the_argument_or_else_the_environment(tmp_path, monkeypatch):
    for folder in ("first", "second"):
        (tmp_path / folder / "file").mkdir(parents=True)
    monkeypatch.setenv("MPEC_DATA", str(tmp_path / "first"))
    assert mpec.load_run().locate("{data}/file") == tmp_path / "first/file"
    assert mpec.load_run(data=tmp_path / "second").locate("{data}/file") == tmp_path / "second/file"


RUN = """\
model = "rents.py"  # 房租
description = "广州的房租"

[tables]
towns = { file = "new/towns.csv", missing = [-9, "n/a"] }
"""


def loaded(folder, content, *overrides):
    path = folder / "run.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    run = mpec.load_run(path, overrides=overrides)
    towns = run.settings.tables["towns"]
    return run.settings.description, run.locate(towns.file), towns.missing


@pytest.mark.parametrize(
    "content",
    [
        *(RUN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "gbk")),
        RUN.replace("\n", "\r\n"),
        RUN.replace("\n", "\r"),
        f"```toml\n{RUN}```\n",
        RUN.replace(' "', " “").replace('"', "”"),
        RUN.replace(' "', " ‘").replace('"', "’"),
        RUN.replace(" = ", "\xa0＝\u3000").replace(",", "，").replace("[tables]", "【tables】"),
        RUN.replace("-9", "−9"),
        RUN.replace("new/", "new\\"),
        RUN.replace("new/", ".\\new\\"),
        RUN.replace("new/", ".\\.\\new\\"),
        RUN.replace("new/", "new\\\\"),
    ],
)
def test_a_run_file_as_people_save_it_reads_as_the_clean_one(tmp_path, content):
    assert loaded(tmp_path, content) == ("广州的房租", tmp_path / "new/towns.csv", ["-9", "n/a"])


def test_a_repair_leaves_text_and_comments_alone(tmp_path):
    content = RUN.replace("广州的房租", "“a”，\\tb").replace('"rents.py"  #', "“rents.py” # it's")
    assert loaded(tmp_path, content)[0] == "“a”，\tb"


def test_an_unknown_encoding_matters_only_outside_comments(tmp_path):
    plain = RUN.replace("广州的房租", "rents").replace("房租", "аренда")
    assert loaded(tmp_path, plain.encode("cp1251"))[0] == "rents"
    with pytest.raises(mpec.InputError, match="Save it as UTF-8"):
        loaded(tmp_path, plain.replace('"rents"', '"аренда"').encode("cp1251"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("size = 0,5", "line 6.* with a decimal point, and no commas: size = 0,5"),
        ("北京 = 1", "double quotes around a name"),
        ("barrier = { Ash = 1, 北京 = 1 }", "double quotes around a name"),
        ("costs = costs.csv", "Put text in double quotes"),
        ('a = { file = "a", shet = "b" }', "'tables.a.shet' is unknown. Did you mean 'sheet'"),
        ('a = { file = "a", encoding = "ansii" }', '"ansii" is unknown'),
        ('[moments]\ncovariance = { file = "a", shet = 1 }', "'moments.covariance.shet' is unk"),
        ('[moments]\ncolumns.dat = "a"', "'moments.columns.dat' is unknown. Did you mean 'data'"),
        ('[moments]\nsheet = "a"', "'sheet' says how to read a file, but there is none"),
    ],
)
def test_a_slip_in_a_run_file_is_named(tmp_path, line, message):
    with pytest.raises(mpec.InputError, match=message):
        loaded(tmp_path, RUN + line)


def test_an_override_adds_a_key_beside_a_bare_path(tmp_path):
    content = 'model = "a.py"\ntables.towns = "t.csv"'
    assert loaded(tmp_path, content, "tables.towns.missing=-")[1:] == (tmp_path / "t.csv", ["-"])
