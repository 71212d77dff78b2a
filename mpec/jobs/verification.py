"""Verify what a result folder states, by computing it again from its solution with no search.

`load_result` verifies enough to build on a result, and an audit verifies every table and number.
The first revision is the derived tables of mpec 0.1.0, whose record has no `inference_revision`.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.special import ndtri

from mpec.algebra import evaluate
from mpec.audit.cautions import estimate_cautions
from mpec.audit.estimate import optimum_findings
from mpec.audit.findings import Audit, Finding, caution, not_checked
from mpec.equilibrium.names import named_members
from mpec.equilibrium.optimisation import objectives_of
from mpec.equilibrium.residuals import RESIDUAL_TOLERANCE
from mpec.equilibrium.solution import Solution, Status, conclude
from mpec.equilibrium.system import System
from mpec.errors import InputError, listing
from mpec.estimation.bootstrap import Bootstrap
from mpec.estimation.carried import TwoStepEstimate
from mpec.estimation.estimator import Estimator
from mpec.estimation.identification import identify
from mpec.estimation.local_optimum import moment_sizes
from mpec.estimation.result import Estimate
from mpec.files.results import TIDY, as_read, disagreement, read_numbers, read_record
from mpec.files.tables import Table
from mpec.jobs import inference
from mpec.jobs.result_folder import PARAMETERS, Stored, open_result
from mpec.jobs.verdict import CHECKSUM, audit_subject, checksum, understated
from mpec.study.lab import StoredResult
from mpec.study.targets import read_targets
from mpec.study.validation import SUMMARY, validation_tables

log = logging.getLogger(__name__)

# Moments and the objective magnify the rounding of the solution, and slopes do so again.
MOMENT_TOLERANCE, SLOPE_TOLERANCE = 1e-6, 1e-5
SET_TOLERANCE = 1e-3  # The ends of an Anderson-Rubin set are found only roughly.
OUTER_PRODUCT = "std_error_outer_product"
# The first revision inverted GᵀWG, which lost digits where G's condition number is above this.
ILL_CONDITIONED = 500
# It took fixed effects out roughly, and its regressions' errors are right only to this share.
FIRST_REGRESSION_TOLERANCE = 1e-4
# A function that exact targets fix has an error of rounding, which is measured against this share.
EXACT_SHARE = 1e-3
MOST_FAILED_DRAWS = 0.025  # A larger share could be a whole tail of a 95% interval.


def load_result(
    folder: str | Path, *, cache: str | Path | None = None, trust_code: bool = False
) -> StoredResult:
    """The result in the `folder` of a solve or an estimate, with its model at that solution.

    Raises `InputError` if the run did not converge, or if its tables no longer solve the model or
    give the recorded objective. `audit_folder` checks more, and describes `cache` and `trust_code`.
    """
    record = read_record(folder := Path(folder))
    if record.get("status") != Status.CONVERGED:
        raise InputError(
            f"{folder} holds no result to build on: its run ended as {record.get('status')}. "
            f"{record.get('message', '')}"
        )
    stored = open_result(folder, cache, trust_code)
    # Their errors enter no equation, so `verified` would miss a change in those.
    if stored.subject.inputs.first_steps and record.get(CHECKSUM) != checksum(folder, record):
        for finding in _first_step_findings(stored):
            if finding.passed is False:
                raise _changed(folder, f"{finding.name}: {finding.detail}")
    return verified(stored)


def _first_step_findings(stored: Stored) -> list[Finding]:
    with stored.subject.running_code():
        return [each.finding() for each in stored.subject.inputs.first_steps.values()]


def verified(stored: Stored) -> StoredResult:
    """The result in a converged folder that is open, as `load_result` gives it."""
    folder, record = stored.folder, stored.record
    evaluated = _evaluated_estimate if stored.estimates else _evaluated_solution
    if (solution := evaluated(stored)).status == Status.UNSTABLE:
        # Version 0.1.0 judged stability without holding what is backed out.
        log.warning("%s was taken for stable, but is not. %s", folder, solution.message)
        solution = evaluated(stored, must_be_stable=False)
    if solution.status != Status.CONVERGED:
        raise _changed(folder, solution.message)
    drawn = None
    if isinstance(solution, Estimate):
        drawn = _stored_bootstrap(stored, solution)
        findings = [_objective_finding(record, solution), *_bootstrap_findings(stored, drawn)]
        # Too few converged draws are a fact of the result, and no sign of a change.
        for finding in findings:
            if finding.passed is False and finding.name != "bootstrap":
                raise _changed(folder, f"{finding.name}: {finding.detail}")
        solution = replace(
            solution,
            stability_binds=bool(record.get("stability_binds")),
            steps=record.get("steps", 0),
            method=stored.subject.run.settings.estimation.method,
        )
    solution = replace(solution, message=record.get("message", ""))
    return StoredResult(folder, record, stored.subject, solution, drawn)


def _evaluated_solution(stored: Stored, *, must_be_stable: bool = True) -> Solution:
    model = stored.subject.model
    with stored.subject.blamed():
        system = System(model)
        solution = conclude(system, system.present_point(), must_be_stable=must_be_stable)
        values = evaluate([goal.expr for goal in objectives_of(model)])
    return replace(solution, objective=float(values[0])) if len(values) else solution


def _changed(folder: Path, cause: str) -> InputError:
    return InputError(
        f"The tables in {folder} no longer agree with its run. {cause} Restore them, or run it "
        f"again; `mpec audit {folder}` says more."
    )


def _evaluated_estimate(stored: Stored, *, must_be_stable: bool = True) -> Estimate:
    """The stored estimate with its inference, from the values in the folder's tables."""
    subject, weights = stored.subject, None
    estimation, targets = subject.run.settings.estimation, read_targets(subject.run)
    if estimation.weights == "two-step" and stored.has(inference.WEIGHTS):
        path = stored.folder / inference.WEIGHTS
        key, *names = Table(path).names
        weights = read_numbers(path, [key], names)
    with subject.blamed():
        options = targets.with_those_of(subject.study) | estimation.problem()
        del options["start"]
        options["require_stable"] &= must_be_stable
        estimator = Estimator(subject.model, **options)
        estimate = estimator.evaluate(weights, reach_binds=_reach_binds(stored.record))
        # Only the search knew whether the limit on reach held it back.
        binding = tuple(dict.fromkeys([*estimate.binding, *_on_reach(stored.record)]))
        return subject.corrected(replace(estimate, binding=binding))


def _on_reach(record: dict[str, Any]) -> list[str]:
    return [line for line in record.get("binding", ()) if str(line).startswith("Reach")]


def _reach_binds(record: dict[str, Any]) -> bool:
    return bool(_on_reach(record))


def _stored_bootstrap(stored: Stored, estimate: Estimate) -> Bootstrap | None:
    if not stored.has(inference.DRAWS):
        return None
    functions = dict(named_members(stored.subject.study.functions))
    values = estimate.parameters["estimate"].to_dict()
    values |= dict(zip(functions, evaluate(list(functions.values())), strict=True))
    draws = read_numbers(stored.folder / inference.DRAWS, ["draw"], values)
    draws.index = _draw_numbers(Table(stored.folder / inference.DRAWS, may_be_empty=True))
    failures = pd.DataFrame({"status": [], "message": []}).rename_axis("draw")
    if stored.has(inference.FAILURES):
        table = Table(stored.folder / inference.FAILURES)
        texts = {name: table.text(name, may_be_empty=True) for name in failures}
        failures = pd.DataFrame(texts).set_axis(_draw_numbers(table))
    stated = stored.record.get("bootstrap")
    notes = stated.get("notes", ()) if isinstance(stated, dict) else ()
    return Bootstrap(pd.Series(values), draws, failures, tuple(notes))


def _draw_numbers(table: Table) -> pd.Index:
    numbers = table.positive("draw")
    return pd.Index(numbers.astype(int), name="draw")


def audit_stored(stored: Stored, *, deep: bool = False) -> Audit:
    """The audit of a solve or an estimate that is already open."""
    subject, is_estimate = stored.subject, stored.record.get("job") == "estimate"
    audit = audit_subject(subject, is_estimate, deep)
    findings, tables = list(audit.findings), subject.tables()
    if TIDY in stored.record:  # A folder from before there were tidy tables has none.
        tables |= subject.tidy_tables(tables)
    findings += [
        outcomes_agree(stored, name, table, RESIDUAL_TOLERANCE) for name, table in tables.items()
    ]
    findings += [*validation_findings(stored), *_first_step_findings(stored)]
    if not is_estimate:
        findings += _stated_objective(stored)
    elif audit.residuals["passed"].all():
        findings += estimation_findings(stored, deep)
    else:
        findings += not_checked("this is no equilibrium", "estimate")
    if audit.stability and audit.stability.stable != stored.record.get("stable"):
        findings.append(Finding("result.json", False, "It is wrong about stability."))
    audit = replace(audit, findings=(*findings, _status(stored)))
    return audit.adding(*understated(stored.record, audit)) if audit.passed else audit


def _stated_objective(stored: Stored) -> Iterator[Finding]:
    for objective in stored.subject.model.pyomo.component_data_objects(pyo.Objective, active=True):
        yield recorded("objective", stored.record.get("objective"), evaluate([objective.expr])[0])


def _status(stored: Stored) -> Finding:
    status, message = stored.record.get("status"), stored.record.get("message", "")
    return Finding("status", status == Status.CONVERGED, f"The run ended as {status}. {message}")


def estimation_findings(stored: Stored, deep: bool) -> Iterator[Finding]:
    """Whether each table and number of an estimate follows from its solution."""
    subject, record = stored.subject, stored.record
    estimate = _evaluated_estimate(stored)
    converged = record.get("status") == Status.CONVERGED
    tables = inference.derive(estimate, subject).tables
    if not converged:
        tables[PARAMETERS] = estimate.parameters.assign(std_error=np.nan)
    for name, table in tables.items():
        # A folder from before there was inference has only the first two.
        if name in (PARAMETERS, inference.MOMENTS) or stored.has(name):
            tolerance = MOMENT_TOLERANCE if "model" in table else SLOPE_TOLERANCE
            if record.get("inference_revision", 1) in (1, 2, 3):
                table = _before_fourth(name, table, estimate, subject.run.settings.estimation.level)
            floor = _floor(name, table, estimate)
            if "inference_revision" in record or estimate.status != Status.CONVERGED:
                found = [_agrees(stored, name, table, tolerance, floor)]
            else:
                found = list(_first_revision(stored, estimate, name, table, tolerance, floor))
            yield from (_excusing_old_j(each, record, estimate) for each in found)
    for name in (
        *inference.MATRICES,
        inference.INTERVALS,
        inference.IDENTIFICATION,
        inference.TESTS,
    ):
        if stored.has(name) and name not in tables:
            absent = Finding(name, False, "The stored inputs and solution give no such table.")
            yield _excusing_old_j(absent, record, estimate)

    yield from (_excusing_old_j(each, record, estimate) for each in _numbers(record, estimate))
    if converged and "inference_revision" in record:
        yield from _zeros(record, estimate)
    yield from _searches(stored, estimate, deep)
    if converged and estimate.status == Status.CONVERGED:
        yield from estimate_cautions(estimate)
    if deep and estimate.status == Status.CONVERGED and stored.has(inference.ANDERSON_RUBIN):
        estimation = subject.run.settings.estimation
        sets = estimate.anderson_rubin_set(estimation.anderson_rubin, estimation.level)
        errors = estimate.parameters["std_error"][sets.index.get_level_values("name")]
        floor = errors.to_numpy()[:, None]
        yield _agrees(stored, inference.ANDERSON_RUBIN, sets, SET_TOLERANCE, floor)
    if deep and converged:
        yield from optimum_findings(estimate, reach_binds=_reach_binds(record))


def _before_fourth(
    file: str, table: pd.DataFrame, estimate: Estimate, level: float
) -> pd.DataFrame:
    """The table as it was before the fourth revision."""
    if file == inference.IDENTIFICATION:
        return table.assign(strength=identify(estimate.local).strengths)
    if file != inference.INTERVALS:
        return table
    values, widths = table["estimate"], ndtri((1 + level) / 2) * table["std_error"]
    return table.assign(lower=values - widths, upper=values + widths)


def _excusing_old_j(found: Finding, record: dict[str, Any], estimate: Estimate) -> Finding:
    """The J test was corrected beside one table in the third revision, and several in the fifth."""
    faulty = {0: (), 1: (1, 2)}.get(len(estimate.tables), (1, 2, 3, 4))
    is_old = record.get("inference_revision", 1) in faulty
    if not (is_old and found.passed is False and found.name in (inference.TESTS, "J test")):
        return found
    detail = f"An earlier version wrote it, whose J test could be wrong. {found.detail}"
    return Finding(found.name, None, f"{detail} Estimate again to correct it.")


def _first_revision(
    stored: Stored, estimate: Estimate, file: str, table: pd.DataFrame, tolerance: float, floor: Any
) -> Iterator[Finding]:
    """`_agrees`, but what was since corrected gets a caution: the folder has not been changed."""
    path, fault = stored.folder / file, ""
    if file == inference.ELASTICITIES and table.isna().any(axis=None):
        shown = read_numbers(path, table.index.names, table.columns)
        shown = shown.reindex(table.index.map(as_read)).set_axis(table.index)
        table, fault = table.fillna(shown), "the elasticities at a zero mean nothing"
    elif file == PARAMETERS and OUTER_PRODUCT in Table(path).names:
        if OUTER_PRODUCT not in table or disagreement(path, table[[OUTER_PRODUCT]], tolerance):
            fault = f"{OUTER_PRODUCT} is not from the outer product of the scores"
        table = table.drop(columns=OUTER_PRODUCT, errors="ignore")
    if file == PARAMETERS:
        table = table.drop(columns=table.columns[2:].difference(Table(path).names))
    found = _agrees(stored, file, table, tolerance, floor)
    is_inverse = file in inference.FROM_INVERSE
    if not found.passed and is_inverse and _condition(estimate) > ILL_CONDITIONED:
        fault = f"rounding may have spoilt the errors. {found.detail.rstrip('.')}"
    elif not found.passed and is_inverse and _reach_binds(stored.record):
        fault = f"it took the limit on reach otherwise than its audit. {found.detail.rstrip('.')}"
    elif not found.passed:
        fault = ""
    detail = f"An earlier version wrote it, and {fault}. Estimate again to correct it."
    yield Finding(file, None, detail) if fault else found


def _condition(estimate: Estimate) -> float:
    slopes = estimate.local.jacobian @ estimate.local.null_basis
    lengths = np.linalg.norm(slopes, axis=0)
    return float(np.linalg.cond(slopes / lengths)) if lengths.size and lengths.all() else 1.0


def _floor(name: str, table: pd.DataFrame, estimate: Estimate) -> Any:
    """The size that a smaller number is measured against, as it may be zero but for rounding."""
    if name == inference.MOMENTS and estimate.status == Status.CONVERGED:
        return 1e-6 * moment_sizes(estimate.local)[:, None]
    if name == inference.INTERVALS:
        least = (
            EXACT_SHARE * table["estimate"].abs() if isinstance(estimate, TwoStepEstimate) else 0
        )
        return table["std_error"].clip(lower=least).to_numpy()[:, None]
    if name in (inference.IDENTIFICATION, inference.TESTS):
        return 0.1
    if name not in inference.MATRICES:
        return 1e-12
    sizes = np.nan_to_num(np.abs(table.to_numpy()))
    return 1e-3 * np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0))) + 1e-7 * sizes.max()


def _numbers(record: dict[str, Any], estimate: Estimate) -> Iterator[Finding]:
    yield _objective_finding(record, estimate)
    if estimate.log_likelihood is not None:
        stated = record.get("log_likelihood")
        yield recorded("log-likelihood", stated, estimate.log_likelihood, _negligible(estimate))
    if isinstance(stated := record.get("j_test"), dict):
        test = inference.j_test(estimate) or dict.fromkeys(("statistic",), math.nan)
        parts = [recorded("J test", stated.get(key), test[key], 1e-6) for key in test]
        yield next((part for part in parts if not part.passed), parts[0])
    gap, stated = estimate.mean_gap, record.get("mean_gap")
    if math.isfinite(gap) and not recorded("", stated, gap, MOMENT_TOLERANCE).passed:
        yield Finding("result.json", False, f"The mean gap is {gap:.6g}, but it says {stated}.")


def _objective_finding(record: dict[str, Any], estimate: Estimate) -> Finding:
    assert estimate.objective is not None
    return recorded("objective", record.get("objective"), estimate.objective, _negligible(estimate))


def _negligible(estimate: Estimate) -> float:
    # A target with no weight may be infinite.
    data = np.nan_to_num(estimate.moments["data"].to_numpy(), posinf=0, neginf=0)
    size = data @ estimate.weights.to_numpy() @ data / max(len(data), 1) or 1.0
    if estimate.zero_targets and estimate.status == Status.CONVERGED:
        sizes = moment_sizes(estimate.local)
        size = max(size, sizes**2 @ np.diag(estimate.weights) / len(data))
    # A deviance is a difference of large sums, and keeps their rounding.
    size += sum(table["data"].abs().sum() for table in estimate.tables.values())
    return float(MOMENT_TOLERANCE**2 * size)


def _zeros(record: dict[str, Any], estimate: Estimate) -> Iterator[Finding]:
    due = {"zero_targets": estimate.zero_targets, "zero_estimates": estimate.zero_estimates}
    for key, names in due.items():
        if record.get(key) != list(names):
            yield Finding("result.json", False, f"Its {key} should be {listing(names) or 'empty'}.")


def _searches(stored: Stored, estimate: Estimate, deep: bool) -> Iterator[Finding]:
    record = stored.record
    yield from _bootstrap_findings(stored, _stored_bootstrap(stored, estimate))
    if isinstance(check := record.get("cross_check"), dict):
        yield Finding("cross-check", check.get("agrees") is True, str(check.get("message")))
    searched = [inference.OPTIMA, inference.PROFILE, inference.DRAWS, inference.WEIGHTS]
    searched += [] if deep else [inference.ANDERSON_RUBIN]
    if files := [file for file in searched if stored.has(file)]:
        yield from not_checked(f"{', '.join(files)} would need the searches again", "searches")
    for job in record.get("unfinished", ()):
        yield caution(str(job), "It was not finished. Repeat the command to go on with it.")


def _bootstrap_findings(stored: Stored, drawn: Bootstrap | None) -> Iterator[Finding]:
    if drawn is None:
        return
    draws, estimation = drawn.draws, stored.subject.run.settings.estimation
    yield _agrees(
        stored, inference.BOOTSTRAP_INTERVALS, drawn.table(estimation.level), MOMENT_TOLERANCE
    )
    failed, stated = estimation.bootstrap - len(draws), stored.record.get("bootstrap")
    if not isinstance(stated, dict) or stated.get("failed") != failed:
        yield Finding("result.json", False, f"It does not say that {failed} draws failed.")
    detail = f"{len(draws)} of {estimation.bootstrap} draws converged."
    if len(draws) >= 2 and failed > MOST_FAILED_DRAWS * estimation.bootstrap:
        yield caution("bootstrap", f"{detail} Its intervals leave out the rest, and may be narrow.")
    else:
        yield Finding("bootstrap", False if len(draws) < 2 else None if failed else True, detail)


def outcomes_agree(stored: Stored, file: str, computed: pd.DataFrame, tolerance: float) -> Finding:
    """Whether a table of the model's own, which may hold a regression, is as computed."""
    if "inference_revision" not in stored.record and "std_error" in computed:
        tolerance = max(tolerance, FIRST_REGRESSION_TOLERANCE)
    return _agrees(stored, file, computed, tolerance)


def validation_findings(stored: Stored) -> Iterator[Finding]:
    """How the solution compares with each table of `[validation]`, and whether the files agree."""
    comparisons = stored.subject.comparisons()
    for file, table in validation_tables(comparisons).items():
        # A gap, a correlation or a cell may be zero but for rounding.
        floor = 0.1 if file == SUMMARY else 1e-6 * table["data"].abs().max()
        yield _agrees(stored, file, table, MOMENT_TOLERANCE, floor)
    yield from (each.finding for each in comparisons)


def _agrees(
    stored: Stored, file: str, computed: pd.DataFrame, tolerance: float, floor: Any = 1e-12
) -> Finding:
    cause = disagreement(stored.folder / file, computed, tolerance, floor)
    detail = f"In {file}, {cause}." if cause else "Every number in it follows from the solution."
    return Finding(file, not cause, detail)


def recorded(name: str, stated: Any, value: float, negligible: float = 1e-12) -> Finding:
    """Whether the number `stated` in result.json is the `value` that was computed again."""
    same = isinstance(stated, int | float) and math.isclose(
        value, stated, rel_tol=MOMENT_TOLERANCE, abs_tol=negligible
    )
    verdict = "as recorded" if same else f"but result.json says {stated}"
    return Finding(name, same, f"It is {value:.8g}, {verdict}.")
