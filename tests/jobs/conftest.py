import pytest

RUN = """\
model = "cities"

[places]
file = "places.csv"

[costs]
file = "costs.csv"

[parameters]
taste_scale = 0.05
migration_cost = 0.15
congestion = 0.3

[moments.targets]
stay_rate = 0.9
internal_trade = 0.1
inflow_rate.Ash = 0.03

[estimation]
weights = "relative"
fixed = ["taste_scale", "entry_cost", "congestion", "congestion_elasticity"]
"""
SITES = {"Ash": (6e6, 0, 0), "Bay": (3e6, 2, 0), "Cove": (2e6, 1, 1.5), "0101": (1e6, 3, 2)}


@pytest.fixture
def run(tmp_path):
    """The path of a run file for four cities, with its tables beside it."""
    places = [f"{name},{size:.0f},{x},{y}" for name, (size, x, y) in SITES.items()]
    costs = [
        f"{origin},{destination},{1.05 + 0.05 * abs(a[1] - b[1]) + 0.02 * b[2]:.2f}"
        for origin, a in SITES.items()
        for destination, b in SITES.items()
        if origin != destination
    ]
    (tmp_path / "places.csv").write_text("\n".join(["id,population,lon,lat", *places, ""]))
    (tmp_path / "costs.csv").write_text("\n".join(["origin,destination,cost", *costs, ""]))
    (tmp_path / "run.toml").write_text(RUN)
    return tmp_path / "run.toml"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def edit():
    def replace(path, old, new):
        text = path.read_text(encoding="utf-8")
        assert old in text
        path.write_text(text.replace(old, new, 1), encoding="utf-8")

    return replace


# Linear, so that every estimate and error has a closed form.
RENTS = """\
import pyomo.environ as pyo

import mpec


def build(inputs):
    towns = inputs.table("towns", keys="id", numbers="size").set_index("id")["size"]
    unit = inputs.option("unit", 1.0)
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=list(towns.index))
    m.base, m.slope = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.rent = pyo.Var(m.towns, initialize=1.0)

    @m.Constraint(m.towns)
    def market(m, town):
        return m.rent[town] == m.base + m.slope * towns[town] / unit

    model = mpec.Model(m, parameters=[m.base, m.slope], moments={"rent": m.rent})
    return mpec.Study(model, places={"rent": m.rent}, functions={"total": m.base + m.slope})
"""
RENTS_RUN = """\
model = "rents.py"

[tables]
towns = "towns.csv"

[options]
unit = 10

[moments]
file = "rents.csv"

[estimation]
weights = "optimal"
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    """The path of a run file for a user's own model, on a machine that has never run it."""
    monkeypatch.setenv("MPEC_CACHE", str(tmp_path / "cache"))
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "rents.py").write_text(RENTS)
    (folder / "towns.csv").write_text("id,size\nAsh,10\nBay,20\nCove,40\n0101,70\n")
    rows = ["rent.Ash,2.6,0.1", "rent.Bay,2.9,0.2", "rent.Cove,4.2,0.1", "rent.0101,5.3,0.3"]
    (folder / "rents.csv").write_text("\n".join(["name,data,std_error", *rows, ""]))
    (folder / "run.toml").write_text(RENTS_RUN)
    return folder / "run.toml"
