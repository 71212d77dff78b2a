"""mpec works once installed, in a new environment outside the checkout, with no outside data."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import mpec

ROOT = Path(__file__).parents[1]
PACKAGES = ("mpec", "geography", "workpool")
SHIPPED = ("data", "runs")
# At full size these take minutes. Any other run is run as it ships.
SMALLER = {
    "land": ["tables.printed_sectors='{home}/one-sector.csv'", "options.classes=4"],
    "misallocation": ["options.places=4", "options.firms_per_place=500", "options.draws=100"],
    "skills": ["options.simulation.regions=40", "options.simulation.firms=5", "options.draws=20"],
}
# It has nothing to estimate.
SOLVED = {"skills-provinces"}

pytestmark = pytest.mark.skipif(
    not os.environ.get("MPEC_TEST_INSTALL"),
    reason="It downloads every dependency. Set MPEC_TEST_INSTALL=1",
)


class Machine:
    """A new environment, and an empty folder to work in."""

    def __init__(self, home):
        self.home, self.environment = home, home / "environment"
        self.uv("venv", self.environment, "--python", sys.executable)

    def call(self, *arguments):
        ours = ("PYTHON", "VIRTUAL_ENV", "MPEC_", "GIT_DIR", "GIT_INDEX", "GIT_WORK")
        variables = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
        variables["MPEC_CACHE"] = str(self.home / "cache")
        ended = subprocess.run(
            list(map(str, arguments)), cwd=self.home, env=variables, capture_output=True, text=True
        )
        assert ended.returncode == 0, ended.stdout + ended.stderr
        return ended.stdout

    def uv(self, *arguments):
        """As pip, but fast enough for every test run."""
        return self.call(sys.executable, "-m", "uv", "--no-python-downloads", *arguments)

    def install(self, source):
        self.uv("pip", "uninstall", "--python", self.environment, "mpec")
        pinned = ROOT / "constraints.txt"
        self.uv("pip", "install", "--python", self.environment, "--constraints", pinned, source)

    def mpec(self, *arguments):
        return self.call(next(self.environment.glob("*/mpec*")), *arguments)

    @property
    def library(self):
        return next(self.environment.glob("[Ll]ib/**/site-packages"))

    def converged(self, run):
        record = json.loads((self.home / "results" / run / "result.json").read_text())
        return record["status"] == "converged" and record["versions"]["mpec"] == mpec.__version__

    def require_every_file(self):
        """The same bytes as in the checkout, so what works by one route works by the other."""
        places = {name: self.library / name for name in PACKAGES}
        places |= {name: self.library / "mpec_shipped" / name for name in SHIPPED}
        for name, installed in places.items():
            assert files_in(installed) == files_in(ROOT / name)
        assert all((self.library / name / "py.typed").is_file() for name in PACKAGES)
        (licence,) = self.library.glob("mpec-*.dist-info/licenses/LICENSE")
        assert licence.read_bytes() == (ROOT / "LICENSE").read_bytes()


def files_in(folder):
    paths = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in paths if path.is_file()}


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    return Machine(tmp_path_factory.mktemp("machine"))


@pytest.fixture(scope="module")
def from_wheel(machine):
    machine.uv("build", ROOT, "--out-dir", machine.home / "dist")  # By way of the source archive.
    (wheel,) = machine.home.glob("dist/*.whl")
    machine.install(wheel)
    # uv fetches faster, but users have pip, which must find its own reading of the wheel met.
    machine.uv("pip", "uninstall", "--python", machine.environment, "mpec")
    pip = sys.executable, "-m", "pip", "--python", machine.environment
    machine.call(*pip, "install", "--no-index", "--no-compile", wheel)
    return machine


def test_the_wheel_has_every_file(from_wheel):
    from_wheel.require_every_file()


@pytest.mark.parametrize("run", [run.name for run in mpec.list_runs() if not run.needs])
def test_a_run_that_needs_no_outside_data_works_from_the_wheel(from_wheel, run):
    home = from_wheel.home
    sectors = (from_wheel.library / "mpec_shipped/data/fei-sectors.csv").read_text().splitlines()
    (home / "one-sector.csv").write_text("\n".join(sectors[:2]))
    changes = [f"--set={each.format(home=home)}" for each in SMALLER.get(run, ())]
    job = "solve" if run in SOLVED else "estimate"
    from_wheel.mpec(job, run, "--out", f"results/{run}", "--workers", 1, *changes)
    assert from_wheel.converged(run)


def test_a_first_hour_works_from_the_wheel(from_wheel):
    from_wheel.mpec("init", "own")
    from_wheel.mpec("estimate", "own/run.toml")
    from_wheel.mpec("report", "results/own", "--quick")
    assert "<svg" in (from_wheel.home / "results/own/report.html").read_text("utf-8")


def test_it_works_from_a_git_url(machine):
    # A commit of the checkout as it stands, which may have changes that are in no commit yet.
    repository = machine.home / "repository"
    machine.call("git", "init", "--quiet", repository)
    git = "git", "--git-dir", repository / ".git", "--work-tree", ROOT
    machine.call(*git, "-C", ROOT, "add", "--all")
    author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    machine.call(*git, *author, "commit", "--quiet", "--no-gpg-sign", "--message", "Now")

    machine.install(f"git+{repository.as_uri()}")
    (origin,) = machine.library.glob("mpec-*.dist-info/direct_url.json")
    assert json.loads(origin.read_text())["vcs_info"]["vcs"] == "git"
    machine.require_every_file()
    assert "The audit passed" in machine.mpec("estimate", "--out", "results/default")
    assert machine.converged("default")
