"""Files as their publishers saved them, read unedited."""

import pytest

import mpec
from geography.maps.grid import geodesic_km
from mpec.files.map_settings import Shapes
from mpec.files.maps import read_shapes
from mpec.study.maps import read_sites
from mpec.study.places import open_places


@pytest.fixture
def load(data, tmp_path):
    def load_(text):
        (tmp_path / "run.toml").write_text(text, encoding="utf-8")
        return mpec.load_run(tmp_path / "run.toml", data=data)

    return load_


YEARBOOK = 'model = "any.py"\n[tables.people]\nfile = "{data}/as_found/分省年度数据.csv"\n'
CENSUS = """model = "any.py"
[tables.people]
file = "{data}/as_found/census_county_2010_v1.xlsx"
columns = { id = "区划代码", name = "地区", persons = "合计", sex_ratio = "性别比(女=100)" }
"""
CITIES = """[costs]
file = "unused.csv"
[places]
file = "{data}/as_found/ChinaCities_Swerts.csv"
columns = { id = "Code", lon = "Long", population = 2010 }
without.lat = ""
"""


def test_the_yearbook_needs_no_key(load):
    inputs = mpec.Inputs(load(YEARBOOK))
    people = inputs.table("people", keys="地区").set_index("地区")
    assert people.shape == (31, 10)
    assert people.index[[0, -1]].tolist() == ["北京市", "新疆维吾尔自治区"]
    assert inputs.dropped[["first_line", "last_line"]].to_numpy().tolist() == [[36, 37]]
    # The 2020 census counted 1,411.78 million, with 2 million in the armed forces.
    assert people["2020年"].sum() == pytest.approx(140_978, rel=1e-3)


def test_the_yearbooks_years_become_rows(load):
    run = load(YEARBOOK + 'matrix = { rows = "id", columns = "year", values = "persons" }')
    people = mpec.Inputs(run).table("people", keys=["id", "year"]).set_index(["id", "year"])
    wide = mpec.Inputs(load(YEARBOOK)).table("people", keys="地区").set_index("地区")
    assert people["persons"].to_dict() == wide.stack().to_dict()


def test_the_census_provinces_add_up_to_the_published_total(load):
    inputs = mpec.Inputs(load(CENSUS + 'where.id = "??0000"'))
    rows = inputs.table(
        "people", keys="id", text="name", numbers=["persons", "男", "女", "sex_ratio"]
    )
    assert len(inputs.columns("people")) == 169
    assert (len(rows), rows["persons"].sum()) == (31, 1_332_810_869)
    assert rows.iloc[0][["id", "name"]].tolist() == ["110000", "北京市"]
    assert (100 * rows["男"] / rows["女"] - rows["sex_ratio"]).abs().max() < 0.01


def test_the_census_rows_without_a_code_are_not_passed_over(load):
    with pytest.raises(mpec.InputError, match="row 3, column '区划代码': it is empty"):
        mpec.Inputs(load(CENSUS)).table("people", keys="id", numbers="persons")


def test_the_agglomerations_are_read_and_their_faults_caught(load):
    table = open_places(load(CITIES))
    assert len(table.positive("population")) == 9487 - 22
    assert table.numbers("1982", may_be_empty=True).min() > 0
    with pytest.raises(mpec.InputError, match="CNHUA3208D is a duplicate of line 5546"):
        read_sites(table)
    with pytest.raises(mpec.InputError, match=r"line 7 \(CNWUH4201A\).* is no latitude"):
        read_sites(open_places(load(CITIES + 'where.Province = "HUBEI"')))
    sites = read_sites(open_places(load(CITIES + 'where.Province = ["BEIJING", "SHANGHAI"]')))
    ends = sites.loc[["CNBEI1101A", "CNSHA3101A"]].to_numpy()
    assert geodesic_km(ends, ends)[0, 1] == pytest.approx(1067, rel=0.01)


def test_the_rivers_need_their_coordinates_and_encoding_named(data):
    path = data / "as_found/hyd1_4l.shp"
    with pytest.raises(mpec.InputError, match='crs = "EPSG:4326"'):
        read_shapes(path, Shapes(file=path.name))
    yangtze = Shapes(file=path.name, crs="EPSG:4326", encoding="gbk", where={"NAME": "长江"})
    west, _, east, _ = read_shapes(path, yangtze).total_bounds
    assert west < 106 and east > 120
