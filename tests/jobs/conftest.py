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
