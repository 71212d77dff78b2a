import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from mpec.cli import COLLECTION_THRESHOLD
from mpec.cli.commands import app

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Read once, since the tests themselves run with these variables unset.
OUTSIDE = {name: os.environ.get(name) for name in ("MPEC_DATA", "MPEC_EXAMPLES")}

# So that a test can write a damaged shapefile. GDAL reads this once, at the first that it writes.
os.environ["OGR_SHAPE_ALLOW_NON_FINITE_COORDINATES"] = "YES"

# These start first, so that no worker is left with minutes of work at the end. china-full comes
# late among them, to find the distances of china-2005 in the cache.
LONGEST = (
    "tests/real/test_china.py",
    "tests/real/test_china_2005.py",
    "tests/test_installed.py",
    "tests/real/test_trade.py",
    "tests/real/test_china_full.py",
    "tests/release/test_folders.py",
)


def pytest_collection_modifyitems(items):
    turns = {file: turn for turn, file in enumerate(LONGEST)}
    items.sort(key=lambda item: turns.get(item.nodeid.partition("::")[0], len(turns)))
    # As in the command, and with the collected tests left out of every sweep.
    gc.set_threshold(COLLECTION_THRESHOLD)
    gc.freeze()


def outside_folder(variable):
    if OUTSIDE[variable] and Path(OUTSIDE[variable]).is_dir():
        return Path(OUTSIDE[variable])
    stop = pytest.fail if os.environ.get("MPEC_REQUIRE_DATA") else pytest.skip
    return stop(f"{variable} does not name a folder, and these files do not ship with mpec")


@pytest.fixture(scope="session")
def data():
    return outside_folder("MPEC_DATA")


@pytest.fixture(scope="session")
def examples():
    return outside_folder("MPEC_EXAMPLES")


@pytest.fixture(scope="session", autouse=True)
def own_environment(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patched:
        patched.setenv("MPEC_CACHE", str(tmp_path_factory.mktemp("cache")))
        patched.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("home")))
        patched.delenv("MPEC_DATA", raising=False)
        yield


@pytest.fixture(scope="session")
def command():
    """Run the command line, check its exit status, and return what it printed."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("workpool.pool.cores", lambda: 1)


@pytest.fixture
def as_if_large(monkeypatch):
    """Small models take the paths meant for large ones: separated sums, blocks, elimination."""
    monkeypatch.setattr("mpec.algebra.separation.FEWEST_TERMS", 4)
    monkeypatch.setattr("mpec.algebra.separation.SMALLEST_BATCH", 4)
    monkeypatch.setattr("mpec.algebra.selection.LONG_READ", 4)
    monkeypatch.setattr("mpec.algebra.selection.FEW_VARYING", 0.4)
    monkeypatch.setattr("mpec.algebra.circuit.BLOCK_ENTRIES", 4)
    monkeypatch.setattr("mpec.algebra.circuit.BLOCK_SIDE", 2)
    monkeypatch.setattr("mpec.solvers.linear.LEAST_ORDER", 2)
