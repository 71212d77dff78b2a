"""The maps serve any model whose places have coordinates, wherever those were given."""

import json

import pytest

import mpec
from mpec.report.outcomes import plain_maps

SITES = "inputs/atlas/places.csv"
RENTS = "id,rent\na,1\nb,3\n"
RENTS_AT = "id,rent,lon,lat\na,1,10,50\nb,3,11,51\n"


def view(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    (folder / "result.json").write_text(json.dumps({"format": 1, "files": list(files)}))
    return mpec.ResultView(folder)


@pytest.mark.parametrize(
    ("files", "labels"),
    [
        ({"places.csv": RENTS_AT}, {"a", "b"}),
        ({"places.csv": RENTS, SITES: "id,name,lon,lat\nb,Bay,11,51\na,,10,50\n"}, {"a", "b Bay"}),
        ({"places.csv": RENTS_AT, SITES: "id,name\nb,Bay\n"}, {"a", "b Bay"}),
    ],
)
def test_each_place_is_drawn_where_it_lies_with_its_own_value(tmp_path, files, labels):
    (chart,) = plain_maps(view(tmp_path, files))
    axes = chart.figure.axes[0]
    dots = axes.collections[0]
    west_to_east = dots.get_offsets()[:, 0].argsort()
    assert chart.title == "Map of rent"
    assert list(dots.get_array()[west_to_east]) == [1, 3]
    assert {text.get_text() for text in axes.texts} == labels


def test_outcomes_that_are_not_of_those_places_get_no_map(tmp_path):
    files = {"places.csv": "id,profit\nfirm,2\n", SITES: "id,lon,lat\na,10,50\nb,11,51\n"}
    assert not list(plain_maps(view(tmp_path, files)))
