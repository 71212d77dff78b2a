import shutil

import pytest

import mpec
from tests.report.towns import write_project


@pytest.fixture(scope="session")
def estimated(tmp_path_factory):
    """A result folder with nothing added. Copy it before changing it."""
    run = write_project(tmp_path_factory.mktemp("towns"))
    mpec.estimate_run(mpec.load_run(run), run.with_name("result"))
    return run.with_name("result")


@pytest.fixture(scope="session")
def explored(estimated):
    """The same result, with an experiment of each kind."""
    folder = shutil.copytree(estimated, estimated.with_name("explored"))
    with mpec.Pool(1) as pool:
        for name in ("taxes", "laffer", "both"):
            mpec.run_experiment(folder, name, folder / "experiments" / name, pool=pool)
    return folder


@pytest.fixture(scope="session")
def report(explored):
    return mpec.write_report(explored, explored.with_name("report.html"))


@pytest.fixture
def folder(estimated, tmp_path):
    return shutil.copytree(estimated, tmp_path / "result")
