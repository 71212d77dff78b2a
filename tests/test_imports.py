"""The contracts in pyproject.toml catch an import in the wrong direction."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PLANTED = [
    ("Geography and workpool", "geography.first", "mpec.errors"),
    ("Geography and workpool", "workpool.first", "mpec"),
    ("A layer", "mpec.solvers.first", "mpec.equilibrium.model"),
    ("A layer", "mpec.audit.first", "mpec.models.bus"),
    ("The engine", "mpec.audit.second", "mpec"),
    ("The engine", "mpec.audit.third", "geography.maps.grid"),
    ("No model", "mpec.models.new.first", "mpec.models.bus"),
    ("No model", "mpec.models.shared.first", "mpec.models.gravity"),
    ("Only the readers", "mpec.report.first", "mpec.models.cities"),
]


@pytest.fixture(scope="module")
def complaints(tmp_path_factory):
    """What the linter says of a copy with those imports in it, by contract."""
    copy = tmp_path_factory.mktemp("planted")
    for package in ("mpec", "geography", "workpool"):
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
