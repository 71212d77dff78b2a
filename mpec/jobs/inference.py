"""The estimate that a run's `[estimation]` asks for, and the inference that follows it.

Derived tables follow from the estimate with no further search, and the audit computes them again.
Follow-up jobs search again: the cross-check, the profile intervals, the Anderson-Rubin sets and the
bootstrap.
"""

import logging
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from mpec.equilibrium.model import Model
from mpec.equilibrium.names import index_text, select, spread
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, SolveError
from mpec.estimation.bootstrap import Bootstrap
from mpec.estimation.estimator import Estimator, estimated
from mpec.estimation.hypotheses import Test
from mpec.estimation.instruments import Instruments
from mpec.estimation.multistart import Optima
from mpec.estimation.nested import CrossCheck
from mpec.estimation.result import Estimate
from mpec.estimation.samples import Sample
from mpec.files.run_file import Run
from mpec.files.settings import Estimation
from mpec.files.tables import file_name
from mpec.jobs.checkpoints import Progress
from mpec.jobs.result_folder import PARAMETERS
from mpec.study.subject import Subject
from workpool import Pool

log = logging.getLogger(__name__)

MOMENTS, WEIGHTS, INTERVALS = "moments.csv", "weights.csv", "intervals.csv"
COVARIANCE, ELASTICITIES, SENSITIVITY = "covariance.csv", "elasticities.csv", "sensitivity.csv"
IDENTIFICATION, TESTS, SLOPES = "identification.csv", "tests.csv", "moment_slopes.csv"
OPTIMA, STARTS, CROSS_CHECK, PROFILE = "optima.csv", "starts.csv", "cross_check.csv", "profile.csv"
DRAWS, FAILURES = "bootstrap.csv", "bootstrap_failures.csv"
BOOTSTRAP_INTERVALS = "bootstrap_intervals.csv"
# In a folder, since a model may have a table of its own by any name that was not taken before.
ANDERSON_RUBIN = "instruments/anderson_rubin.csv"
SETS_JOB = "search for Anderson-Rubin sets"
MATRICES = COVARIANCE, ELASTICITIES, SENSITIVITY, SLOPES
# These need the inverse of GᵀWG, where G is the Jacobian of the moments and W their weights.
FROM_INVERSE = PARAMETERS, COVARIANCE, INTERVALS, SENSITIVITY, TESTS
# Of the definitions behind derived tables. A folder that names none has the first, which gave
# elasticities at zeros and another matrix for the outer product. The second could count a
# table's rounding error as a moment in the J test. The third let a positive parameter's interval
# cross zero, and gave an orthogonality condition a strength of 1. The fourth's J test also set
# the tables against each other.
REVISION = 5


class Derived(NamedTuple):
    """The derived `tables` by file, and `notes` on why any that was asked for is left out."""

    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Inference:
    """What a run learnt beyond its estimate. What it did not ask for is None.

    Attributes:
        level: Of every interval.
        derived: The tables that need no further search.
        unfinished: The follow-up jobs that were asked for and are still to do.
        optima: Where each of several starts ended.
        cross_check: The comparison with the nested method.
        profile: Profile intervals by parameter.
        bootstrap: The draws and their failures.
        anderson_rubin: The pieces of each confidence set that holds under weak instruments.
    """

    level: float
    derived: Derived
    unfinished: tuple[str, ...] = ()
    optima: Optima | None = None
    cross_check: CrossCheck | None = None
    profile: pd.DataFrame | None = None
    bootstrap: Bootstrap | None = None
    anderson_rubin: pd.DataFrame | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """The sentences that qualify it."""
        return self.derived.notes + (self.bootstrap.notes if self.bootstrap else ())

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by its file in the result folder."""
        tables = dict(self.derived.tables)
        if self.optima:
            tables |= {OPTIMA: self.optima.table, STARTS: self.optima.starts}
        if self.cross_check:
            tables[CROSS_CHECK] = self.cross_check.table.rename_axis("name")
        if self.profile is not None:
            tables[PROFILE] = self.profile.rename_axis("name")
        if self.anderson_rubin is not None:
            tables[ANDERSON_RUBIN] = self.anderson_rubin
        if self.bootstrap:
            tables[DRAWS] = self.bootstrap.draws.rename_axis("draw")
            tables[BOOTSTRAP_INTERVALS] = self.bootstrap.table(self.level).rename_axis("name")
            if len(self.bootstrap.failures):
                tables[FAILURES] = self.bootstrap.failures.rename_axis("draw")
        return tables

    def record(self, run: Run) -> dict[str, Any]:
        """Its entries in the result.json of `run`."""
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


def check_estimation(estimation: Estimation, model: Model, data: dict[str, Any]) -> None:
    """Refuse, before the search, what could not be done after it."""
    free = estimated(model, estimation.free, estimation.fixed)
    _chosen([*estimation.profile, *estimation.anderson_rubin], free)
    for values in estimation.hypotheses.values():
        spread(values, free, "estimated parameter")
    sources = data["targets"] or ()
    sampled = any(isinstance(source, Sample | Instruments) for source in sources)
    if estimation.anderson_rubin and not any(isinstance(each, Instruments) for each in sources):
        raise InputError("estimation.anderson_rubin needs instruments. Add some, or leave it out.")
    is_stated = "weights" in estimation.model_fields_set and estimation.weights == "identity"
    if is_stated and sources and all(isinstance(each, Instruments) for each in sources):
        raise InputError(
            "identity weights would depend on the instruments' units. Leave estimation.weights "
            'out, for two-stage least squares, or make it "two-step".'
        )
    if not (sampled or data["likelihood"] or data["covariance"] is not None):
        for key in ("bootstrap", "profile", "other_errors", "hypotheses"):
            if getattr(estimation, key):
                raise InputError(
                    f"estimation.{key} needs the data's sampling variance, and the targets come "
                    "with none. Give [moments] a std_error column, a covariance or micro data."
                )
    if estimation.bootstrap == 1:
        raise InputError("estimation.bootstrap is 1, and one draw has no spread. Ask for more.")
    if estimation.starts > 1 and estimation.method != "mpec":
        raise InputError("estimation.starts works with the method 'mpec' only. Leave one out.")


def search(
    estimator: Estimator, subject: Subject, pool: Pool | None, progress: Progress
) -> tuple[Estimate, Inference]:
    """The estimate, or else the last iterate, with its derived tables."""
    estimation, checkpoint, optima = subject.run.settings.estimation, progress.folder, None
    try:
        if estimation.starts == 1:
            estimate = estimator.estimate(method=estimation.method, checkpoint=checkpoint)
        else:
            optima = estimator.multistart(
                estimation.starts,
                spread=estimation.spread,
                seed=estimation.seed,
                pool=pool,
                checkpoint=checkpoint,
            )
            estimate = optima.best
    except SolveError as error:
        assert isinstance(error.result, Estimate)
        return error.result, Inference(estimation.level, derive(error.result, subject))
    estimate = subject.corrected(estimate)
    asked = {
        "cross-check": estimation.cross_check,
        "profile": estimation.profile,
        SETS_JOB: estimation.anderson_rubin,
        "bootstrap": estimation.bootstrap,
    }
    jobs = tuple(job for job in asked if asked[job])
    return estimate, Inference(estimation.level, derive(estimate, subject), jobs, optima)


def follow_up(
    estimate: Estimate,
    inference: Inference,
    subject: Subject,
    pool: Pool | None,
    progress: Progress,
) -> Inference:
    """The inference with the first of its unfinished jobs done."""
    job, done = inference.unfinished[0], replace(inference, unfinished=inference.unfinished[1:])
    log.info("Running the %s", job)
    estimation, values = subject.run.settings.estimation, estimate.parameters["estimate"]
    # What was kept holds for this estimate only. Its last digits may differ after a restart.
    found = [f"{value:.6e}" for value in values.round(9) + 0.0]
    if job == "cross-check":
        agrees, message, nested = progress.once([job, found], partial(_cross_check, estimate))
        table = pd.DataFrame({"mpec": values, "nested": nested})
        return replace(done, cross_check=CrossCheck(agrees, message, table))
    if job == "profile":
        rows = {
            name: progress.once(
                [job, name, found], partial(_profile, estimate, name, estimation.level)
            )
            for name in _chosen(estimation.profile, list(values.index))
        }
        return replace(done, profile=pd.DataFrame.from_dict(rows, "index"))
    if job == SETS_JOB:
        pieces = [
            piece
            for name in _chosen(estimation.anderson_rubin, list(values.index))
            for piece in progress.once(
                [job, name, found], partial(_pieces, estimate, name, estimation.level)
            )
        ]
        return replace(done, anderson_rubin=pd.DataFrame(pieces).set_index(["name", "piece"]))
    drawn = estimate.bootstrap(
        estimation.bootstrap,
        seed=estimation.seed,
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


def _pieces(estimate: Estimate, name: str, level: float) -> list[dict[Any, Any]]:
    return estimate.anderson_rubin_set([name], level).reset_index().to_dict("records")


def _chosen(names: list[str], free: list[str]) -> list[str]:
    chosen = (name for each in names for name in select(each, free, "estimated parameter"))
    return list(dict.fromkeys(chosen))


def derive(estimate: Estimate, subject: Subject) -> Derived:
    """The derived tables that apply to an estimate."""
    estimation, functions = subject.run.settings.estimation, subject.study.functions
    found, notes = {PARAMETERS: estimate.parameters.copy(), MOMENTS: estimate.moments}, []
    for name, table in estimate.tables.items():
        found[f"fitted/{file_name(name)}.csv"] = _keyed_by_text(table)
    if estimation.weights == "two-step" and len(estimate.moments):
        found[WEIGHTS] = _matrix(estimate.weights)
    if estimate.status != Status.CONVERGED:
        return Derived(found)

    if estimate.covariance is not None:
        # What the model carries itself may be thousands of numbers, which its inputs hold.
        own = list(subject.study.carried.values) if subject.study.carried else []
        shown = estimate.covariance.index.difference(own, sort=False)
        found[COVARIANCE] = _matrix(estimate.covariance.loc[shown, shown])
        found[INTERVALS] = estimate.interval(level=estimation.level).loc[shown].rename_axis("name")
        if functions:
            try:
                found[INTERVALS] = pd.concat(
                    [found[INTERVALS], estimate.interval(functions, estimation.level)]
                )
            except InputError as error:
                notes.append(f"The functions' intervals are left out. {error}")
        for kind in estimation.other_errors:
            try:
                found[PARAMETERS][f"std_error_{kind}"] = estimate.standard_errors(kind)
            except InputError as error:
                notes.append(f"The errors of the kind '{kind}' are left out. {error}")
    if len(estimate.moments):
        found[ELASTICITIES] = _matrix(estimate.elasticities())
        found[SLOPES] = _matrix(estimate.slopes())
        with suppress(InputError):  # There is none where the objective is flat.
            found[SENSITIVITY] = _matrix(estimate.sensitivity())
    strengths = pd.Series(estimate.identification().strengths, name="strength")
    found[IDENTIFICATION] = strengths.set_axis(strengths.index + 1).rename_axis("rank").to_frame()
    if len(tests := _tests(estimate, estimation, notes)):
        found[TESTS] = tests
    return Derived(found, tuple(notes))


def estimate_record(estimate: Estimate, truth: pd.Series | None = None) -> dict[str, Any]:
    """An estimate's entries in result.json."""
    entries = {
        "job": "estimate",
        "inference_revision": REVISION,
        "mean_gap": estimate.mean_gap,
        "zero_targets": estimate.zero_targets,
        "zero_estimates": estimate.zero_estimates,
        "log_likelihood": estimate.log_likelihood,
        "j_test": j_test(estimate),
        "stability_binds": estimate.stability_binds,
        "binding": estimate.binding,
        "method": estimate.method,
        "steps": estimate.steps,
        "optimality": estimate.optimality and asdict(estimate.optimality),
    }
    if estimate.status == Status.CONVERGED:
        identification = estimate.identification()
        entries["identification"] = {
            "identified": identification.identified,
            "weak": identification.weak,
        }
    if truth is not None:
        entries["truth"] = truth[estimate.parameters.index].to_dict()
    return entries


def j_test(estimate: Estimate) -> dict[str, float] | None:
    """The figures of the J test; None where it does not apply."""
    try:
        return _figures(estimate.j_test())
    except InputError:
        return None


def _tests(estimate: Estimate, estimation: Estimation, notes: list[str]) -> pd.DataFrame:
    """Those that apply. `notes` gains a sentence for one that was asked for and does not."""
    rows = {("the moments hold", "J"): figures} if (figures := j_test(estimate)) else {}
    kinds = {"Wald": estimate.wald_test, "likelihood ratio": estimate.likelihood_ratio_test}
    if estimate.local.targets.residuals:
        kinds["Anderson-Rubin"] = estimate.anderson_rubin_test
    for name, values in estimation.hypotheses.items():
        for kind, test in kinds.items():
            try:
                rows[name, kind] = _figures(test(values))
            except InputError as error:
                notes.append(f"The {kind} test of '{name}' is left out. {error}")
    keys = pd.MultiIndex.from_tuples(list(rows), names=["hypothesis", "test"])
    return pd.DataFrame(list(rows.values()), keys)


def _figures(test: Test) -> dict[str, float]:
    freedom = float(test.degrees_of_freedom)
    return {
        "statistic": float(test.statistic),
        "degrees_of_freedom": int(freedom) if freedom.is_integer() else freedom,
        "p_value": float(test.p_value),
    }


def _matrix(table: pd.DataFrame) -> pd.DataFrame:
    key = "name"
    while key in map(str.casefold, map(str, table.columns)):
        key += "_"
    return table.rename_axis(index=key, columns=None)


def _keyed_by_text(table: pd.DataFrame) -> pd.DataFrame:
    levels = [table.index.get_level_values(n) for n in range(table.index.nlevels)]
    names = [str(level.name or "").strip() for level in levels]
    headers = ["", *table.columns, *map(str.casefold, names)]
    if len(set(headers)) < len(headers):
        names = ["key"] if len(names) == 1 else [f"key_{n + 1}" for n in range(len(names))]
    keys = [
        pd.Index(map(index_text, lv), name=name) for lv, name in zip(levels, names, strict=True)
    ]
    return table.set_index(keys)
