"""Open a baseline without evaluating its estimate again, if its audit has done that already.

The audit that ends an estimate leaves a checksum of the folder that it passed. While that holds,
the tables solve the model and covariance.csv follows from them, unless the model reads elsewhere.
"""

from functools import cached_property
from pathlib import Path

import pandas as pd

from mpec.equilibrium.solution import Solution
from mpec.estimation.bootstrap import Bootstrap
from mpec.files.results import as_read, read_record
from mpec.files.tables import Table
from mpec.jobs.inference import COVARIANCE
from mpec.jobs.result_folder import Stored, load_solution, open_result
from mpec.jobs.verdict import CHECKSUM, checksum
from mpec.jobs.verification import load_result, verified
from mpec.study.lab import StoredResult


def load_baseline(folder: Path, cache: str | Path | None, trust_code: bool) -> StoredResult:
    """What `load_result` gives. It may put off evaluating the `solution` until that is read."""
    record = read_record(folder)
    if CHECKSUM in record and record[CHECKSUM] == checksum(folder, record):
        stored = open_result(folder, cache, trust_code)
        return _AuditedEstimate(stored) if stored.subject.is_repeatable else verified(stored)
    return load_result(folder, cache=cache, trust_code=trust_code)


class _AuditedEstimate(StoredResult):
    _stored: Stored

    def __init__(self, stored: Stored) -> None:
        given = {"folder": stored.folder, "record": stored.record, "subject": stored.subject}
        vars(self).update(given, _stored=stored)

    @property
    def solution(self) -> Solution:
        return self._evaluated.solution

    @property
    def bootstrap(self) -> Bootstrap | None:
        return self._evaluated.bootstrap

    @cached_property
    def covariance(self) -> pd.DataFrame | None:
        if self.subject.study.carried:  # The file leaves those out.
            return self._evaluated.covariance
        if not self._stored.has(COVARIANCE):
            return None
        key, *columns = (table := Table(self.folder / COVARIANCE)).names
        names = table.keys(key).map({as_read(name): name for name in self.model.parameters})
        return pd.DataFrame(table.plain_numbers(columns), names, names)

    @cached_property
    def _evaluated(self) -> StoredResult:
        with self.model.restored():
            load_solution(self.subject, self.folder, self._stored.estimates)
            return verified(self._stored)
