"""Nothing that mpec writes may depend on the order of a set of strings."""

import os
import re
import subprocess
import sys

# One process for each seed, since most of a small command's time goes on imports.
SCRIPT = """
import sys
from mpec.cli import main

for command in sys.argv[1:]:
    sys.argv = ["mpec", *command.split()]
    try:
        main()
    except SystemExit as stop:
        assert not stop.code, command
"""
QUIETLY = "--quiet --workers 1"
COMMANDS = [
    *(f"init {name}" for name in ("gravity", "own", "trade")),
    f"estimate gravity/run.toml {QUIETLY}",
    f"estimate own/run.toml --bootstrap 2 --starts 2 {QUIETLY}",
    "experiment results/own parts --set causes.land.scale.land.Ash=1.2 "
    f"--set causes.pay.scale.wage.Ash=1.1 --set causes.moves.scale.mobility=2 {QUIETLY}",
    "report results/gravity --quick --quiet",
    f"solve trade/run.toml {QUIETLY}",
]


def outputs(seed, folder):
    (work := folder / "work").mkdir(parents=True)
    variables = os.environ | {"PYTHONHASHSEED": str(seed), "MPEC_CACHE": str(folder / "cache")}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, *COMMANDS], cwd=work, env=variables, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    files = {x.relative_to(work).as_posix(): x.read_bytes() for x in work.rglob("*") if x.is_file()}
    files["printed"] = done.stdout
    return {name: re.sub(rb"Written [-\d :]+ UTC", b"", each) for name, each in files.items()}


def test_commands_write_the_same_bytes_under_two_hash_seeds(tmp_path):
    first, second = (outputs(seed, tmp_path / str(seed)) for seed in (1, 2))
    assert "results/gravity/report.html" in first
    assert first.keys() == second.keys()
    assert [name for name in first if first[name] != second[name]] == []
