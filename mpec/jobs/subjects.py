"""A run's built model, under the names that it was released with."""

from pathlib import Path

from mpec.files.run_file import Run
from mpec.study.subject import Subject
from workpool import Pool

__all__ = ["Subject", "build_subject"]


def build_subject(
    run: Run,
    cache: str | Path | None = None,
    pool: Pool | None = None,
    *,
    to_estimate: bool = False,
) -> Subject:
    """The `Subject` of a `run`. `Inputs` describes `cache`, `pool` and `to_estimate`."""
    return Subject(run, cache, pool, to_estimate=to_estimate)
