"""Streets from OpenStreetMap files, on a square whose sides are known."""

import gzip
from math import inf

import osmium
import pandas as pd
import pytest

from geography import WALKING_MINUTES, MapError, distances, read_streets
from geography.maps import streets

# Nodes 1 to 4 are the corners of a square of 1 km on the equator. Node 5 is at the spot of 2.
EAST, NORTH = 0.0089832, 0.0090437
NODES = {1: (0, 0), 2: (EAST, 0), 3: (EAST, NORTH), 4: (0, NORTH), 5: (EAST, 0), -6: (EAST / 2, 0)}
PLACES = pd.DataFrame([NODES[1], NODES[2]], ["A", "B"], ["lon", "lat"])
ROUND = ([2, 3, 4, 1], {})


def osm(folder, *ways):
    text = ""
    for number, (nodes, tags) in enumerate(ways, 1):
        inner = [f'<nd ref="{node}"/>' for node in nodes]
        inner += [f'<tag k="{k}" v="{v}"/>' for k, v in ({"highway": "tertiary"} | tags).items()]
        text += f'<way id="{number}">{"".join(inner)}</way>'
    # After the ways, as the Overpass service writes them.
    text += "".join(f'<node id="{k}" lon="{x}" lat="{y}"/>' for k, (x, y) in NODES.items())
    (path := folder / "town.osm").write_text(f'<osm version="0.6">{text}</osm>')
    return path


def there_and_back(path, profile="driving", places=PLACES, **options):
    mode = read_streets(path, profile, **options)
    found = distances(places, {"m": mode}, workers=1).matrices["m"]
    return pytest.approx([found.loc["B", "A"], found.loc["A", "B"]], rel=1e-3)


@pytest.mark.parametrize(
    "profile, tags, options, minutes",
    [
        ("driving", {}, {}, [1.5, 1.5]),
        ("driving", {"oneway": "yes"}, {}, [1.5, 4.5]),
        ("driving", {"oneway": "-1"}, {}, [4.5, 1.5]),
        ("driving", {"junction": "roundabout"}, {}, [1.5, 4.5]),
        ("driving", {"maxspeed": "30 mph"}, {}, [60 / 48.28] * 2),
        ("driving", {"maxspeed": "signals"}, {}, [1.5, 1.5]),
        ("driving", {"maxspeed": "60"}, {"maxspeed": False, "speeds": 20}, [3, 3]),
        ("driving", {"highway": "service"}, {}, [4.5, 4.5]),
        ("driving", {"highway": "service"}, {"speeds": {"service": 30}}, [2, 2]),
        ("driving", {"highway": "trunk"}, {"speeds": {"trunk": 0}}, [4.5, 4.5]),
        ("driving", {"access": "no"}, {}, [1.5, 1.5]),
        ("driving", {"access": "no"}, {"access": True}, [4.5, 4.5]),
        ("driving", {"access": "no", "motorcar": "yes"}, {"access": True}, [1.5, 1.5]),
        ("cycling", {"oneway": "yes", "maxspeed": "60"}, {}, [4, 12]),
        ("cycling", {"oneway": "yes", "oneway:bicycle": "no"}, {}, [4, 4]),
        ("cycling", {"oneway": "yes", "cycleway": "opposite_lane"}, {}, [4, 4]),
        ("cycling", {"bicycle": "dismount"}, {}, [WALKING_MINUTES] * 2),
        ("cycling", {"highway": "footway", "bicycle": "yes"}, {}, [6, 6]),
        ("walking", {"oneway": "yes", "junction": "roundabout"}, {}, [WALKING_MINUTES] * 2),
        ("walking", {"highway": "motorway"}, {}, [3 * WALKING_MINUTES] * 2),
        ("walking", {"foot": "no"}, {"speeds": 4}, [45, 45]),
    ],
)
def test_a_profile_heeds_the_tags(tmp_path, profile, tags, options, minutes):
    assert minutes == there_and_back(osm(tmp_path, ([1, 2], tags), ROUND), profile, **options)


def test_two_nodes_at_one_spot_do_not_join(tmp_path):
    places = pd.DataFrame([NODES[1], NODES[3]], ["A", "B"], ["lon", "lat"])
    assert there_and_back(osm(tmp_path, ([1, 2], {}), ([2, 3], {})), places=places) == [3, 3]
    places.loc["On both"] = NODES[2]
    assert there_and_back(osm(tmp_path, ([1, 2], {}), ([5, 3], {})), places=places) == [inf, inf]


def test_the_way_to_the_street_is_walked(tmp_path):
    places = PLACES.assign(lat=[-NORTH / 2, 0])
    minutes = 1.5 + WALKING_MINUTES / 2
    assert there_and_back(osm(tmp_path, ([1, 2], {})), places=places) == [minutes] * 2


def test_a_way_is_broken_at_a_missing_node_but_not_at_an_editors_own(tmp_path, caplog):
    assert there_and_back(osm(tmp_path, ([1, -6, 2], {}), ROUND)) == [1.5, 1.5]
    assert "lacks nodes" not in caplog.text
    assert there_and_back(osm(tmp_path, ([4, 1, 99, 2, 3], {}), ([3, 4], {}))) == [4.5, 4.5]
    assert "lacks nodes of these ways, which are broken there: 1." in caplog.text


def test_packed_files_are_read_and_cut_ones_refused(tmp_path):
    path = osm(tmp_path, ([1, 2], {"oneway": "yes"}), ROUND)
    (tmp_path / "town.osm.gz").write_bytes(gzip.compress(path.read_bytes()))
    with osmium.SimpleWriter(tmp_path / "town.osm.pbf") as writer:
        for item in osmium.FileProcessor(path):
            writer.add(item)
    for each in sorted(tmp_path.glob("town.*")):
        assert there_and_back(each) == [1.5, 4.5]
        each.write_bytes(each.read_bytes()[:-20])
        with pytest.raises(MapError, match="Check that it is whole"):
            read_streets(each)


def test_what_cannot_be_used_is_refused(tmp_path, monkeypatch):
    path = osm(tmp_path, ([1, 2], {"highway": "steps"}))
    with pytest.raises(MapError, match="no street for this profile"):
        read_streets(path)
    with pytest.raises(MapError, match="a speed for stepps, but no way"):
        read_streets(path, "walking", speeds={"stepps": 2})
    with pytest.raises(MapError, match="no profile 'car'"):
        read_streets(path, "car")
    for limit in ("MOST_STREET_NODES", "MOST_BYTES"):
        monkeypatch.setattr(streets, limit, 1)
        with pytest.raises(MapError, match="Cut out the area"):
            read_streets(path, "walking")
