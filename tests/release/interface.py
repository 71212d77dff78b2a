"""Write the interface by which later releases are tested: `python tests/release/interface.py OUT`.

Run it once, with the code of the release. `docs/development.md` says how.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import command_interface
import python_interface
import run_file_interface

import mpec


def described(root):
    pages = "\n".join(x.read_text("utf-8") for x in [root / "README.md", *root.glob("docs/*.md")])
    with TemporaryDirectory() as folder:
        keys = run_file_interface.describe(Path(folder))
    return {
        "python": python_interface.describe(python_interface.public_names(pages)),
        "commands": command_interface.describe(),
        "skeletons": run_file_interface.SKELETONS,
        "keys": keys,
        "shipped": {
            "runs": [run.name for run in mpec.list_runs()],
            "starters": list(mpec.list_starters()),
        },
    }


def json_lines(sections):
    """JSON with a line for each entry, so that it can be searched."""
    bodies = {
        name: ",\n".join(f"  {json.dumps(key)}: {json.dumps(each)}" for key, each in part.items())
        for name, part in sections.items()
    }
    return (
        "{\n" + ",\n".join(f'"{name}": {{\n{body}\n}}' for name, body in bodies.items()) + "\n}\n"
    )


if __name__ == "__main__":
    root = Path(mpec.__file__).parents[1]
    print(f"Freezing mpec {mpec.__version__} from {root}")
    text = json_lines(described(root))
    with Path(sys.argv[1]).open("x", encoding="utf-8") as out:  # It is never written again.
        out.write(text)
