"""Separate origins and destinations, on open ground where a distance is the straight line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest

import mpec

PLACES = {"A": (0, 0), "B": (0.5, 0), "C": (0.2, 0.4), "07": (0.6, 0.3)}
MARKETS = {"A": (0.1, 0.1), "M": (0.4, 0.2)}
MAPS = """
[geography]
margin_km = 10.0
[geography.modes.foot]
off_network = 1.0
variable_cost = 0.01
"""
ALL = '[places]\nfile = "places.csv"\n'


@pytest.fixture(autouse=True)
def files(in_an_empty_folder):
    places = pd.DataFrame(PLACES, ["lon", "lat"]).T
    places.assign(population=[1, 2, 3, 4], port=[1, 0, 1, 0]).to_csv("places.csv", index_label="id")
    pd.DataFrame(MARKETS, ["lon", "lat"]).T.to_csv("markets.csv", index_label="id")
    Path("list.csv").write_text("id\n07\nA\n")


def run(text):
    Path("run.toml").write_text(text + MAPS)
    return "run.toml"


@pytest.mark.parametrize(
    ("text", "origins", "destinations"),
    [
        (ALL + "[origins]\nwhere.port = 1", ["A", "C"], list(PLACES)),
        (ALL + 'where.id = ["A", "B"]\n[origins]\nwhere.id = ["B", "C"]', ["B"], ["A", "B"]),
        (ALL + 'where.id = ["A", "07"]\n[origins]\nwhere.id = "0*"', ["07"], ["A", "07"]),
        (ALL + '[destinations]\nfile = "list.csv"', list(PLACES), ["07", "A"]),
        (ALL + 'without.id = "A"\n[origins]\nwithout.id = ["B", "07"]', ["C"], ["B", "C", "07"]),
        (
            '[origins]\nfile = "markets.csv"\nprefix = "m"\n[destinations]\nfile = "places.csv"',
            ["mA", "mM"],
            list(PLACES),
        ),
    ],
)
def test_only_the_pairs_asked_for_are_written(command, text, origins, destinations):
    command("check", run(text))
    command("costs", "run.toml", "--out", "out")
    found = pd.read_csv("out/distances.csv", dtype=str)
    pairs = [(a, b) for a in origins for b in destinations if a != b]
    assert list(zip(found["origin"], found["destination"], strict=True)) == pairs
    sites = PLACES | {f"m{name}": site for name, site in MARKETS.items()}
    km = [pyproj.Geod(ellps="WGS84").inv(*sites[a], *sites[b])[2] / 1000 for a, b in pairs]
    assert found["distance"].astype(float).tolist() == pytest.approx(km, rel=1e-3)


def test_costs_and_market_access_are_those_of_the_whole_matrix(command):
    outputs = {"geography.outputs": {"market_access": 4.0, "routes": [["A", "B"]]}}
    whole = mpec.compute_costs(mpec.load_run(run(ALL), overrides=outputs))
    outputs["geography.outputs"] |= {"pictures": True, "format": "matrix"}
    part = mpec.load_run(run(ALL + "[origins]\nwhere.port = 1"), overrides=outputs)
    part = mpec.compute_costs(part, "out")
    assert np.allclose(part.costs, whole.costs[["A", "C"]], rtol=1e-12)
    assert np.allclose(part.market_access, whole.market_access[["A", "C"]], rtol=1e-12)
    assert pd.read_csv("out/costs.csv", index_col=0).shape == (4, 2)


@pytest.mark.parametrize(
    ("job", "text", "message"),
    [
        ("costs", ALL + '[origins]\nfile = "markets.csv"', "A is in both [places] and [origins]"),
        ("costs", ALL + "where.port = 1\n[origins]\nwhere.port = 0", "keeps none of the rows"),
        ("costs", '[origins]\nfile = "markets.csv"', "'places' is missing"),
        ("costs", ALL + 'where.port = 1\n[origins]\nfile = "list.csv"', "07 is not one of the"),
        ("costs", ALL + '[origins]\n[geography.mode_choice]\nfile = "x"', "mode_choice"),
        ("solve", 'model = "cities"\n' + ALL + "[origins]", "a model needs the cost between every"),
        ("check", 'model = "cities"\n' + ALL + "[origins]", "a model needs the cost between every"),
    ],
)
def test_what_needs_every_pair_or_one_position_is_refused(command, job, text, message):
    assert message in command(job, run(text), status=2)
