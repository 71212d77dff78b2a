"""A run's model, built. This is all that the jobs know of any one model."""

from pathlib import Path

from mpec.errors import InputError
from mpec.files.run_file import Run
from mpec.files.shipped import CITIES
from mpec.jobs.subjects.cities import Cities
from mpec.jobs.subjects.own import OwnModel
from mpec.jobs.subjects.subject import Subject
from workpool import Pool

__all__ = ["Subject", "build_subject"]


def build_subject(
    run: Run,
    cache: str | Path | None = None,
    pool: Pool | None = None,
    *,
    to_estimate: bool = False,
) -> Subject:
    """The run's model, at the run's `[parameters]`."""
    if run.settings.model is None:
        raise InputError(f'{run.path} names no model. Add model = "cities" as its first line.')
    if run.settings.model == CITIES:
        return Cities(run, cache, pool, to_estimate)
    return OwnModel(run, cache, pool)
