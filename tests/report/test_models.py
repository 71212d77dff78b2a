"""Each shipped model draws its own figures."""

import pandas as pd
import pytest

import mpec
from tests.report.towns import HOSTILE, words

SMALL = {"simulation.cities": 12, "geography.cell_km": 30}


def said_of(folder):
    report = mpec.write_report(folder, deep=False)
    said = words(report.path.read_text("utf-8"))
    assert report.trusted
    assert "could not be" not in said
    return said


def test_a_solve_on_maps_shows_its_network_and_no_fit(command, tmp_path):
    run = mpec.load_run(overrides=SMALL)
    with mpec.Pool(1) as pool:
        mpec.solve_run(run, tmp_path / "solved", pool=pool)
        mpec.compute_costs(run, tmp_path / "costs", pool=pool)
    said = said_of(tmp_path / "solved")
    for shown in ("Transport network", "road rail water", "Where people move", "simulated data"):
        assert shown in said
    assert "Sensitivity" not in said
    assert "holds distances and costs" in command("report", tmp_path / "costs", status=2)


def test_cities_are_shown_by_id_and_by_name(tmp_path):
    ids = HOSTILE[:4]
    sites = {"id": ids, "name": ["北京", "上海", "", "@x"], "population": [6e6, 3e6, 2e6, 1e6]}
    sites |= {"lon": [116, 121, 113, 104], "lat": [40, 31, 23, 31]}
    pd.DataFrame(sites).to_csv(tmp_path / "places.csv", index=False)
    costs = [(origin, end, 1.1) for origin in ids for end in ids if origin != end]
    pd.DataFrame(costs, columns=["origin", "destination", "cost"]).to_csv(
        tmp_path / "costs.csv", index=False
    )
    (tmp_path / "run.toml").write_text(
        'model = "cities"\nplaces.file = "places.csv"\ncosts.file = "costs.csv"\n'
        "parameters = { taste_scale = 0.05, migration_cost = 0.15, congestion = 0.3 }"
    )
    mpec.solve_run(mpec.load_run(tmp_path / "run.toml"), tmp_path / "out")
    figures, _, table = said_of(tmp_path / "out").partition("Real wages")[2].partition("CSV LaTeX")
    for shown in ("<b>A&B</b> 北京", "上海", "50%_x"):
        assert shown in figures
        assert shown in table


@pytest.mark.parametrize(
    ("run", "overrides", "titles"),
    [
        ("bus", {}, ["When engines are replaced", "The value of going on", "−3304.15"]),
        (
            "gravity",
            {"options.years": [2006]},
            ["Trade falls with distance", "Multilateral resistance in 2006", "Fit to trade"],
        ),
    ],
)
def test_a_likelihood_model_shows_its_fit(data, tmp_path, run, overrides, titles):
    mpec.estimate_run(mpec.load_run(run, data=data, overrides=overrides), tmp_path)
    said = said_of(tmp_path)
    assert [title for title in titles if title not in said] == []
