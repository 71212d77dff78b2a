"""The command line answers at once, and says what is wrong."""

import subprocess
import sys
from pathlib import Path

import pytest

import mpec


def test_help_loads_no_heavy_library():
    code = (
        "import sys, mpec.cli\n"
        "try: mpec.cli.app(['--help'])\n"
        "finally: print(sorted({'numpy', 'pandas', 'pyomo', 'pydantic'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "estimate" in done.stdout
    assert done.stdout.endswith("[]\n")


def test_help_and_the_lists_load_no_large_library():
    script = (
        "import sys; from mpec.cli.commands import app\n"
        "for line in ('--help', 'data fetch --help', 'init', 'runs'):\n"
        "    app(line.split(), standalone_mode=False)\n"
        "print({'numpy', 'pandas', 'pyomo', 'requests'} & sys.modules.keys())"
    )
    root = Path(mpec.__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", script], cwd=root).split()[-1] == b"set()"


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("places.csv", "population", "populaton", "no column 'population'. Did you mean"),
        ("places.csv", "Cove,", "Ash,", "line 4: Ash is a duplicate of line 2"),
        ("places.csv", "3000000", "0", "line 3 (Bay), column 'population': it is 0, but must be"),
        ("places.csv", "3000000", "", "line 3 (Bay), column 'population': it is empty"),
        ("places.csv", "3000000", "n/a", "'n/a' is not a plain number"),
        ("places.csv", "Cove", "Cave", "costs.csv has no costs for Cave. Did you mean 'Cove'?"),
        ("costs.csv", "Ash,Bay,1.15\n", "", "no cost from Ash to Bay"),
        ("costs.csv", "Ash,Bay,1.15", "Ash,Bay,", "line 2, column 'cost'"),
        ("costs.csv", "Ash,Bay,1.15", "Ash,Bay,-inf", "line 2, column 'cost'"),
        ("costs.csv", "Ash,Bay", "Ash,Cove", "Ash to Cove is a duplicate of line 2"),
        (
            "run.toml",
            "weights",
            "wieghts",
            "'estimation.wieghts' is unknown. Did you mean 'weights'",
        ),
        ("run.toml", "[places]", "[place]", "the key 'place' is unknown. Did you mean 'places'"),
        ("run.toml", "congestion = ", "congestin = ", "no parameter 'congestin'. Did you mean"),
        ("run.toml", "= 0.05", '= "0.05"', "taste_scale is '0.05', but must be a finite number"),
        ("run.toml", "= 0.05", "= true", "taste_scale is True"),
        ("run.toml", "= 0.05", "= 0,05", "not valid TOML"),
        ("run.toml", "congestion = 0.3", "productivity_tail = 5", "productivity_tail (θ = 5)"),
        ("run.toml", 'model = "cities"', "", "names no model"),
        ("run.toml", '"cities"', '"towns"', "'model' is 'towns', but should be 'cities'"),
        ("run.toml", '"costs.csv"', '"cost.csv"', "Did you mean 'costs.csv'"),
        ("run.toml", "stay_rate", "stay_rate_top40", "no moment 'stay_rate_top40'"),
        ("run.toml", '"entry_cost", "congestion", ', "", "4 parameters"),
    ],
)
def test_bad_input_exits_2_names_it_and_writes_nothing(
    command, run, out, edit, file, old, new, message
):
    edit(run.with_name(file), old, new)
    said = command("estimate", run, "--out", out, status=2)
    assert message in said
    assert str(run.parent) in said
    assert not out.exists()


def test_a_run_that_needs_absent_data_says_how_to_name_it(command, out):
    assert "--data or MPEC_DATA" in command("estimate", "china-2005", "--out", out, status=2)
    assert "Did you mean 'china-2005'" in command("solve", "china2005", status=2)


def test_a_rate_typed_as_a_percentage_is_named(command, edit, in_an_empty_folder):
    command("init", "cities")
    edit(Path("cities/moments.csv"), "stay_rate,0.9", "stay_rate,90")
    said = " ".join(command("estimate", "cities/run.toml", "--workers", 1, status=1).split())
    assert "Check the units of 'stay_rate' too: it is 90" in said


def test_the_terminal_says_when_the_j_test_rejects(command, edit, in_an_empty_folder):
    command("init", "own")
    assert "J test rejects" not in command("estimate", "own/run.toml", "--workers", 1)
    edit(Path("own/moments.csv"), "rent.Bay,1.31", "rent.Bay,2.31")
    assert "J test rejects" in command("estimate", "own/run.toml", "--workers", 1)
