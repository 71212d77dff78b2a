import pandas as pd

WIDE = """
import pyomo.environ as pyo

import mpec


def build(inputs):
    m = pyo.ConcreteModel()
    m.rent = pyo.Var(["Ash"], initialize=1.0)
    m.market = pyo.Constraint(expr=m.rent["Ash"] == 1234.5)
    return mpec.Study(mpec.Model(m), places={f"rent{n}": m.rent for n in range(60)})
"""


def test_a_table_of_many_columns_stays_legible(command, tmp_path):
    (tmp_path / "wide.py").write_text(WIDE)
    (tmp_path / "run.toml").write_text('model = "wide.py"')
    said = command("solve", tmp_path / "run.toml", "--out", tmp_path / "out")
    assert said.count("1234.5") == 8
    assert "places.csv has 52 more columns." in said


TOWNS = """
import pyomo.environ as pyo

import mpec


def build(inputs):
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=[f"town{n:02}" for n in range(14)])
    m.cost = pyo.Param(m.towns, initialize=1.0, mutable=True)
    m.rent, m.toll = pyo.Var(m.towns, initialize=1.0), pyo.Var(m.towns, initialize=1.0)
    m.market = pyo.Constraint(m.towns, rule=lambda m, i: m.rent[i] == m.cost[i])
    m.road = pyo.Constraint(m.towns, rule=lambda m, i: m.toll[i] == 1 + 1e-12 * m.cost[i])
    places, functions = {"toll": m.toll, "rent": m.rent}, {"tolls": sum(m.toll.values())}
    return mpec.Study(mpec.Model(m), places=places, functions=functions)
"""


def test_rounding_is_not_listed_as_a_change(command, tmp_path):
    (tmp_path / "towns.py").write_text(TOWNS)
    (tmp_path / "run.toml").write_text('model = "towns.py"')
    command("solve", tmp_path / "run.toml", "--out", out := tmp_path / "out")
    changes = "--set", "scale.cost.town07=1.5", "--set", "add.cost.town03=1e-12"
    said = command("experiment", out, "dearer", *changes, "--quiet")
    stored = pd.read_csv(out / "experiments/dearer/places.csv", index_col="id")
    assert 0 < stored.loc["town07", "toll_pct"] < 1e-9
    assert "highest and lowest in rent_pct" in said
    assert [line.split() for line in said.splitlines() if "town" in line] == [["town07", "0", "50"]]
    assert "It does not change in the other 13." in said
    assert "e-1" not in said

    said = command("experiment", out, "same", *changes[2:], "--quiet")
    assert "Nothing changes in any place." in said


def test_a_run_with_no_targets_is_pointed_to_solve_too(command, tmp_path):
    said = command("estimate", "skills-provinces", "--out", tmp_path / "out", status=2)
    assert "[moments]" in said
    assert "`mpec solve`" in " ".join(said.split())
