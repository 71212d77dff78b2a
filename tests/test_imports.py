"""Imports run one way, and the contracts in pyproject.toml catch one that does not."""

import os
import shutil
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("mpec", "geography", "workpool")
PLANTED = [
    ("Geography and workpool", "geography.first", "mpec.errors"),
    ("Geography and workpool", "workpool.first", "mpec"),
    ("A layer", "mpec.solvers.first", "mpec.equilibrium.model"),
    ("A layer", "mpec.study.first", "mpec.models.bus"),
    ("The public names", "mpec.audit.first", "mpec"),
    ("The engine", "mpec.audit.second", "geography.maps.grid"),
    ("No model", "mpec.models.new.first", "mpec.models.bus"),
    ("Nothing else", "mpec.report.first", "mpec.models.cities"),
]


@pytest.fixture(scope="module")
def complaints(tmp_path_factory):
    """What the linter says of a copy with those imports in it, by contract."""
    copy = tmp_path_factory.mktemp("planted")
    for package in PACKAGES:
        shutil.copytree(ROOT / package, copy / package, ignore=shutil.ignore_patterns("*.pyc"))
    shutil.copy(ROOT / "pyproject.toml", copy)
    for _, importer, imported in PLANTED:
        file = copy.joinpath(*importer.split(".")).with_suffix(".py")
        file.parent.mkdir(exist_ok=True)
        file.with_name("__init__.py").touch()
        file.write_text(f"import {imported}\n")

    call = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    wide = os.environ | {"COLUMNS": "200"}
    ran = subprocess.run(call, cwd=copy, env=wide, capture_output=True, encoding="utf-8")
    assert ran.returncode == 1, ran.stderr
    found, lines = {}, ran.stdout.partition("Broken contracts")[2].splitlines()
    for line, below in zip(lines, [*lines[1:], ""], strict=True):
        if below == "-" * len(line) != "":
            found[line] = []
        elif found:
            found[next(reversed(found))].append(line)
    return found


@pytest.mark.parametrize(("contract", "importer", "imported"), PLANTED)
def test_a_planted_import_breaks_its_contract(complaints, contract, importer, imported):
    (lines,) = (lines for name, lines in complaints.items() if name.startswith(contract))
    assert any(f"{importer} -> {imported} " in line for line in lines)


def test_no_contract_ignores_an_import():
    linter = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]
    assert not linter.get("exclude_type_checking_imports")
    assert [each["name"] for each in linter["contracts"] if "ignored_imports" in each] == []


def test_no_files_import_each_other_in_a_circle():
    """Imports inside a function, or for the type checker, count too."""
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # It raises, and names any circle.
    assert order.index("mpec.algebra.kernel") < order.index("mpec.cli.commands")
