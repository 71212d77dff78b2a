"""`mpec audit`: evaluate the tables of a result folder afresh, or the structure of a run."""

import logging
from pathlib import Path

from mpec.audit.findings import Audit
from mpec.audit.structure import audit_structure
from mpec.files.results import read_record
from mpec.files.run_file import Run
from mpec.jobs.experiments import audit_experiment
from mpec.jobs.result_folder import open_result
from mpec.jobs.verification import audit_stored
from mpec.study.subject import Subject
from mpec.study.targets import readers

log = logging.getLogger(__name__)


def audit_run(run: Run, *, cache: str | Path | None = None) -> Audit:
    """The audit of the structure of a `run`'s model, which solves nothing.

    `cache` is as for `solve_run`.
    """
    subject = Subject(run, cache)
    with subject.blamed():
        return audit_structure(subject.model, likelihoods=readers(subject.run, subject.study))


def audit_folder(
    folder: str | Path,
    *,
    deep: bool = False,
    cache: str | Path | None = None,
    trust_code: bool = False,
) -> Audit:
    """The audit of whether a result folder's tables solve the model, and agree with each other.

    Args:
        folder: That of a solve, an estimate or an experiment.
        deep: Add the numerical checks of `audit_solution`, and those of an estimate's optimum.
        cache: As for `solve_run`.
        trust_code: Run the folder's model file, although this user has not run it before.
    """
    log.info("Auditing %s", folder)
    if read_record(Path(folder)).get("job") == "experiment":
        return audit_experiment(Path(folder), cache=cache, trust_code=trust_code)
    return audit_stored(open_result(Path(folder), cache, trust_code), deep=deep)
