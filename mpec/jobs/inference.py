"""The searches that a run asks for: the estimate, and those that follow it."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from mpec.equilibrium.model import Model
from mpec.equilibrium.names import select, spread
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, SolveError
from mpec.estimation.bootstrap import Bootstrap
from mpec.estimation.estimator import Estimator, estimated
from mpec.estimation.multistart import Optima
from mpec.estimation.nested import CrossCheck
from mpec.estimation.result import Estimate
from mpec.estimation.samples import Sample
from mpec.files.run_file import Run
from mpec.files.settings import Estimation
from mpec.jobs.checkpoints import Progress
from mpec.jobs.derived import Derived, derive
from mpec.study.subject import Subject
from workpool import Pool

log = logging.getLogger(__name__)

OPTIMA, STARTS, CROSS_CHECK, PROFILE = "optima.csv", "starts.csv", "cross_check.csv", "profile.csv"
DRAWS, FAILURES = "bootstrap.csv", "bootstrap_failures.csv"
BOOTSTRAP_INTERVALS = "bootstrap_intervals.csv"


@dataclass(frozen=True)
class Inference:
    """What a run learnt beyond its estimate. What it did not ask for is None.

    Attributes:
        level: Of every interval.
        derived: The tables that need no further search.
        unfinished: The jobs that were asked for and are still to do.
    """

    level: float
    derived: Derived
    unfinished: tuple[str, ...] = ()
    optima: Optima | None = None
    cross_check: CrossCheck | None = None
    profile: pd.DataFrame | None = None
    bootstrap: Bootstrap | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        return self.derived.notes + (self.bootstrap.notes if self.bootstrap else ())

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        tables = dict(self.derived.tables)
        if self.optima:
            tables |= {OPTIMA: self.optima.table, STARTS: self.optima.starts}
        if self.cross_check:
            tables[CROSS_CHECK] = self.cross_check.table.rename_axis("name")
        if self.profile is not None:
            tables[PROFILE] = self.profile.rename_axis("name")
        if self.bootstrap:
            tables[DRAWS] = self.bootstrap.draws.rename_axis("draw")
            tables[BOOTSTRAP_INTERVALS] = self.bootstrap.table(self.level).rename_axis("name")
            if len(self.bootstrap.failures):
                tables[FAILURES] = self.bootstrap.failures.rename_axis("draw")
        return tables

    def record(self, run: Run) -> dict[str, Any]:
        seed = run.settings.estimation.seed
        record: dict[str, Any] = {"resumed": run.earlier is not None, "unfinished": self.unfinished}
        if optima := self.optima:
            failed = int((optima.starts["status"] != Status.CONVERGED).sum())
            counts = {"starts": len(optima.starts), "failed": failed, "optima": len(optima.table)}
            record["multistart"] = counts | {"seed": seed}
        if check := self.cross_check:
            record["cross_check"] = {"agrees": bool(check.agrees), "message": check.message}
        if drawn := self.bootstrap:
            failed = len(drawn.failures)
            record["bootstrap"] = {
                "draws": len(drawn.draws) + failed,
                "failed": failed,
                "seed": seed,
                "notes": drawn.notes,
            }
        if (optima or drawn) and not run.settings.simulation:
            record["seed"] = seed
        return record


def check_wishes(wishes: Estimation, model: Model, data: dict[str, Any]) -> None:
    """Refuse, before the search, what could not be done after it."""
    free = estimated(model, wishes.free, wishes.fixed)
    _profiled(wishes, free)
    for values in wishes.hypotheses.values():
        spread(values, free, "estimated parameter")
    sampled = any(isinstance(source, Sample) for source in data["targets"] or ())
    if not (sampled or data["likelihood"] or data["covariance"] is not None):
        for key in ("bootstrap", "profile", "other_errors", "hypotheses"):
            if getattr(wishes, key):
                raise InputError(
                    f"estimation.{key} needs the data's sampling variance, and the targets come "
                    "with none. Give [moments] a std_error column, a covariance or micro data."
                )
    if wishes.bootstrap == 1:
        raise InputError("estimation.bootstrap is 1, and one draw has no spread. Ask for more.")
    if wishes.starts > 1 and wishes.method != "mpec":
        raise InputError("estimation.starts works with the method 'mpec' only. Leave one out.")


def search(
    estimator: Estimator, subject: Subject, pool: Pool | None, progress: Progress
) -> tuple[Estimate, Inference]:
    """The estimate, or else the last iterate."""
    wishes, checkpoint, optima = subject.run.settings.estimation, progress.folder, None
    try:
        if wishes.starts == 1:
            estimate = estimator.estimate(method=wishes.method, checkpoint=checkpoint)
        else:
            optima = estimator.multistart(
                wishes.starts,
                spread=wishes.spread,
                seed=wishes.seed,
                pool=pool,
                checkpoint=checkpoint,
            )
            estimate = optima.best
    except SolveError as error:
        assert isinstance(error.result, Estimate)
        return error.result, Inference(wishes.level, derive(error.result, subject))
    asked = {
        "cross-check": wishes.cross_check,
        "profile": wishes.profile,
        "bootstrap": wishes.bootstrap,
    }
    jobs = tuple(job for job in asked if asked[job])
    return estimate, Inference(wishes.level, derive(estimate, subject), jobs, optima)


def follow_up(
    estimate: Estimate,
    inference: Inference,
    subject: Subject,
    pool: Pool | None,
    progress: Progress,
) -> Inference:
    """Do the first of the unfinished jobs."""
    job, done = inference.unfinished[0], replace(inference, unfinished=inference.unfinished[1:])
    log.info("Running the %s", job)
    wishes, values = subject.run.settings.estimation, estimate.parameters["estimate"]
    # What was kept holds for this estimate only. Its last digits may differ after a restart.
    found = [f"{value:.6e}" for value in values.round(9) + 0.0]
    if job == "cross-check":
        agrees, message, nested = progress.once([job, found], partial(_cross_check, estimate))
        table = pd.DataFrame({"mpec": values, "nested": nested})
        return replace(done, cross_check=CrossCheck(agrees, message, table))
    if job == "profile":
        rows = {
            name: progress.once([job, name, found], partial(_profile, estimate, name, wishes.level))
            for name in _profiled(wishes, list(values.index))
        }
        return replace(done, profile=pd.DataFrame.from_dict(rows, "index"))
    drawn = estimate.bootstrap(
        wishes.bootstrap,
        seed=wishes.seed,
        functions=subject.study.functions or None,
        pool=pool,
        checkpoint=progress.folder,
    )
    return replace(done, bootstrap=drawn)


def _cross_check(estimate: Estimate) -> list[Any]:
    check = estimate.cross_check()
    return [bool(check.agrees), check.message, check.table["nested"].tolist()]


def _profile(estimate: Estimate, name: str, level: float) -> dict[Any, Any]:
    return estimate.profile_interval([name], level).to_dict("index")[name]


def _profiled(wishes: Estimation, free: list[str]) -> list[str]:
    chosen = (name for each in wishes.profile for name in select(each, free, "estimated parameter"))
    return list(dict.fromkeys(chosen))
