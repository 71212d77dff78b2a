"""The inputs and versions behind a result."""

import hashlib

import pandas as pd
import tomli_w

from mpec.files.folders import RESULT
from mpec.files.results import json_text
from mpec.report.page.blocks import Blocks, Facts, Listing, Table
from mpec.report.page.view import ResultView
from mpec.version import __version__

DIGEST_LENGTH = 12


def provenance(result: ResultView) -> Blocks:
    record = result.record
    keys = ("job", "run", "name", "model", "seed", "format")
    facts = {key.title(): str(record[key]) for key in keys if record.get(key) is not None}
    facts |= {"Report written by": f"mpec {__version__}"}
    yield Facts(facts | {name: str(version) for name, version in record["versions"].items()})

    rows: list[tuple[str, int | None, str]] = []
    for file in [RESULT, *record["files"]]:
        if (path := result.path(file)).is_file():
            digest = hashlib.sha256(content := path.read_bytes()).hexdigest()[:DIGEST_LENGTH]
            rows.append((file, len(content), digest))
        else:
            rows.append((file, None, "missing"))
    yield Table(
        "Files",
        pd.DataFrame(rows, columns=["file", "bytes", "SHA-256"]),
        "As they were when this report was written. Each digest is cut to its first characters.",
    )
    if result.has("dropped.csv"):
        yield Table("Rows of the inputs that were left out", result.table("dropped.csv"))
    if settings := record.get("settings"):
        try:
            text = tomli_w.dumps(settings)
        except TypeError:  # TOML has no null, which is how result.json holds an infinite cost.
            text = json_text(settings)
        yield Listing("The run's settings", text)
