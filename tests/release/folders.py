"""Write the folders by which later releases are tested: `python tests/release/folders.py OUT`.

Run it once, with the code of the release. `docs/development.md` says how.
"""

import json
import os
import sys
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import mpec

# Changes to the starters, so that between them they write most kinds of file and of experiment.
EDITS = {
    "bus": {"# bootstrap = 200": 'other_errors = ["outer_product", "hessian"]'},
    "land": {"# trim = 0.01 ": "trim = 0.01   "},
    "maps": {
        "# `mpec init cities`": """\
[geography.outputs]
routes = [["Glen", "Kirk"]]
market_access = 5.3

# `mpec init cities`"""
    },
    "own": {
        "# bootstrap = 200": """\
bootstrap = 4
starts = 2
cross_check = true
profile = ["mobility"]
other_errors = ["expected"]
hypotheses.unit = { supply_elasticity = 1 }

[experiments.mobility]
sweep = { name = "mobility", values = [0.5, 1.5], scale = true }

[experiments.reforms.causes]
land = { scale.land.Ash = 1.25 }
wages = { scale.wage.Ash = 1.1 }"""
    },
}
# The shipped run, made small. It has a world and maps, and its folder names no path.
DEMO = {"simulation.cities": 10, "geography.cell_km": 25.0}
EXPERIMENTS = {
    "cities": ["cheaper-moves"],
    "land": ["no-land-wedges"],
    "misallocation": ["less-dispersion"],
    "own": ["build-more", "mobility", "reforms"],
    "skills": ["education"],
    "trade": ["free-trade"],
}


@contextmanager
def asked_of_inputs():
    """The `[tables]` and `[options]` that models ask for meanwhile, with any plain default."""
    asked = {}

    def spy(section, method):
        def recording(inputs, name, *rest, **named):
            key, default = f"{section}.{name}", (*rest, named.get("default"))[0]
            if method.__name__ == "option" and isinstance(default, bool | int | float | str):
                asked[key] = default
            asked.setdefault(key, None)
            return method(inputs, name, *rest, **named)

        return recording

    methods = {"has": "tables", "table": "tables", "has_option": "options", "option": "options"}
    with ExitStack() as stack:
        for name, section in methods.items():
            watched = spy(section, getattr(mpec.Inputs, name))
            stack.enter_context(patch.object(mpec.Inputs, name, watched))
        yield asked


def starter(name):
    path = mpec.init_run(name, Path("runs", name)).run
    text = path.read_text("utf-8")
    for old, new in EDITS.get(name, {}).items():
        assert old in text, f"The starter {name} has no '{old}'."
        text = text.replace(old, new)
    path.write_text(text, "utf-8")
    return mpec.load_run(path)


def write_folders(pool):
    runs = {name: starter(name) for name in mpec.list_starters()}
    runs["demo"] = mpec.load_run("demo", overrides=DEMO)
    # Only its costs are kept, since an estimate from a user's maps records where they lie.
    mpec.compute_costs(runs.pop("maps"), Path("costs"), pool=pool)
    contents = {}
    for name, run in runs.items():
        folder = Path("results", name)
        (mpec.solve_run if name == "trade" else mpec.estimate_run)(run, folder, pool=pool)
        for each in EXPERIMENTS.get(name, []):
            mpec.run_experiment(folder, each, folder / "experiments" / each, pool=pool)
        with asked_of_inputs() as asked:
            mpec.load_result(folder)
        contents[name] = {
            "experiments": list(mpec.list_experiments(folder)),
            "keys": dict(sorted(asked.items())),
        }
    Path("offered.json").write_text(json.dumps(contents, indent=1) + "\n", "utf-8")


if __name__ == "__main__":
    out = Path(sys.argv[1])
    out.mkdir(parents=True)  # A release's folders are never written again.
    print(f"Freezing mpec {mpec.__version__} from {Path(mpec.__file__).parent}")
    with TemporaryDirectory() as cache, chdir(out), mpec.Pool(1) as pool:
        os.environ["MPEC_CACHE"] = cache
        write_folders(pool)
