import math
import tracemalloc

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from geography import (
    Distances,
    Layer,
    MapError,
    Mode,
    distances,
    distances_by_year,
    market_access_by_year,
    pair_changes,
    place_changes,
)
from tests.geography.maps import layer, towns

# Along the equator.
DEGREE = 111.3195
PLACES = towns((0, 0), (1, 0), (3, 0))
LINES = gpd.GeoDataFrame(
    {"built": [1880, 1900], "shut": [1960, 0]},
    geometry=shapely.linestrings([[(0, 0), (1, 0)], [(1, 0), (3, 0)]]),
    crs=4326,
)


def rail(off_network):
    return {"rail": Mode([Layer(LINES, 1, opened="built", closed="shut")], off_network)}


def test_a_line_counts_from_its_opening_until_its_closing_and_like_years_are_measured_once(
    monkeypatch,
):
    measured, measure = [], Distances.of

    def counted(survey, **options):
        measured.append((survey.name, survey.mode.year))
        return measure(survey, **options)

    monkeypatch.setattr(Distances, "of", counted)
    years = [1960, 1879, 1880, 1899, 1900, 1959]
    found = distances_by_year(PLACES, rail(10) | {"wagon": Mode([], 10)}, years)
    table = found.table().query("origin == 'A' and destination == 'C'").set_index("mode")
    assert table.loc["rail", "year"].tolist() == sorted(years)
    expected = DEGREE * np.array([30, 21, 21, 3, 3, 12])
    assert table.loc["rail", "distance"].tolist() == pytest.approx(expected, rel=1e-4)
    assert [name for name, _ in measured] == 4 * ["rail"] + ["wagon"]


def test_a_whole_layer_may_have_a_year():
    mode = Mode([layer(LINES.geometry[1], opened=1900, closed=1950)], 10)
    found = distances_by_year(PLACES, {"rail": mode}, [1899, 1900, 1950]).matrices("rail")
    assert [x.loc["C", "B"] / DEGREE for x in found.values()] == pytest.approx([20, 2, 20], 1e-4)


def test_with_no_year_the_map_is_as_it_last_stood(caplog):
    found = distances(PLACES, rail(10)).matrices["rail"]
    assert found.loc["C", "A"] == pytest.approx(12 * DEGREE, rel=1e-4)
    assert "measured as in 1960" in caplog.text


def test_changes_to_and_from_no_way(caplog):
    found = distances_by_year(PLACES, rail(math.inf), [1870, 1880, 1900, 1960]).matrices("rail")
    assert "cannot reach each other in 1870, 1880, 1960" in caplog.text
    from_a = [change["A"].tolist() for change in pair_changes(found).values()]
    assert from_a == [[0, -math.inf, 0], [0, 0, -math.inf], [0, math.inf, math.inf]]
    of_a = place_changes(found).xs("A", level="id")
    assert of_a.index.tolist() == [(1870, 1880), (1880, 1900), (1900, 1960)]
    np.testing.assert_equal(of_a.to_numpy().T, [[np.nan, 0, np.nan], [1, 1, 0], [0, 0, 2]])
    access = market_access_by_year(found, pd.Series(DEGREE, PLACES.index), 1).xs("A", level="id")
    assert access["market_access"].tolist() == pytest.approx([0, 1, 4 / 3, 0], rel=1e-4)
    changes = [np.nan, math.inf, math.log(4 / 3), -math.inf]
    assert access["log_change"].tolist() == pytest.approx(changes, rel=1e-4, nan_ok=True)


def test_the_network_is_told_apart_from_the_populations():
    found = distances_by_year(PLACES, rail(10), [1880, 1900], origins=["A"]).matrices("rail")
    assert place_changes(found)["mean_log_change"].item() == pytest.approx(-math.log(7) / 2, 1e-4)
    people = pd.DataFrame({1880: [9, 0, 21], 1900: [9, 2, 42]}, PLACES.index)
    last = market_access_by_year(found, people, 1).loc[1900, "A"]
    assert last.tolist() == pytest.approx([16 / DEGREE, math.log(16), math.log(7)], rel=1e-4)
    with pytest.raises(MapError, match="no sizes for 1900"):
        market_access_by_year(found, people[[1880]], 1)


def test_finished_years_take_no_memory():
    places = pd.DataFrame({"lon": np.linspace(0, 3, 300), "lat": 0.0})
    ends = [[(k / 2, 0), (k / 2 + 0.5, 0)] for k in range(6)]
    lines = gpd.GeoDataFrame({"built": range(1, 7)}, geometry=shapely.linestrings(ends), crs=4326)
    modes = {"rail": Mode([Layer(lines, 1, opened="built")], math.inf)}
    distances_by_year(places, modes, [1], workers=1)
    tracemalloc.start()
    found = distances_by_year(places, modes, [2, 3, 4, 6], workers=1)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2 * found[6].matrices["rail"].to_numpy().nbytes


@pytest.mark.parametrize("years", [[], [1900, 1900], [math.nan]])
def test_bad_years_are_refused(years):
    with pytest.raises(MapError, match="each of them once"):
        distances_by_year(PLACES, rail(10), years)
