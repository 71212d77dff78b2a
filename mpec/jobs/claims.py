"""Check what a result folder says of its estimate, by computing it again with no search."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mpec.algebra import evaluate
from mpec.audit.estimate import optimum_findings
from mpec.audit.findings import Finding, not_checked
from mpec.equilibrium.names import named_members
from mpec.equilibrium.solution import Status
from mpec.errors import listing
from mpec.estimation.bootstrap import Bootstrap
from mpec.estimation.estimator import Estimator
from mpec.estimation.local_optimum import moment_sizes
from mpec.estimation.result import Estimate
from mpec.files.results import as_read, disagreement, read_numbers
from mpec.files.tables import Table
from mpec.jobs import derived, inference
from mpec.jobs.stored import PARAMETERS, Stored
from mpec.study.targets import read_targets

# Moments and the objective magnify the rounding of the solution, and slopes do so again.
MOMENT_TOLERANCE, SLOPE_TOLERANCE = 1e-6, 1e-5
MATRICES = derived.COVARIANCE, derived.ELASTICITIES, derived.SENSITIVITY, derived.SLOPES
OUTER_PRODUCT = "std_error_outer_product"
# The first revision inverted GᵀWG, which lost digits where G's condition number is above this.
ILL_CONDITIONED = 500
# It took fixed effects out roughly, and its regressions' errors are right only to this share.
FIRST_REGRESSIONS = 1e-4
FROM_INVERSE = PARAMETERS, derived.COVARIANCE, derived.INTERVALS, derived.SENSITIVITY, derived.TESTS


def estimation_findings(stored: Stored, deep: bool) -> Iterator[Finding]:
    subject, record = stored.subject, stored.record
    estimate = evaluated(stored)
    converged = record.get("status") == Status.CONVERGED
    tables = derived.derive(estimate, subject).tables
    if not converged:
        tables[PARAMETERS] = estimate.parameters.assign(std_error=np.nan)
    for name, table in tables.items():
        # A folder from before there was inference has only the first two.
        if name in (PARAMETERS, derived.MOMENTS) or _holds(stored, name):
            tolerance = MOMENT_TOLERANCE if "model" in table else SLOPE_TOLERANCE
            floor = _floor(name, table, estimate)
            if "inference_revision" in record or estimate.status != Status.CONVERGED:
                yield agrees(stored, name, table, tolerance, floor)
            else:
                yield from _first_revision(stored, estimate, name, table, tolerance, floor)
    for name in (*MATRICES, derived.INTERVALS, derived.IDENTIFICATION, derived.TESTS):
        if name in record.get("files", ()) and name not in tables:
            yield Finding(name, False, "The stored inputs and solution give no such table.")

    yield from _numbers(record, estimate)
    if converged and "inference_revision" in record:
        yield from _zeros(record, estimate)
    yield from _searches(stored, estimate)
    if record.get("stability_binds"):
        yield Finding("requirement", None, "The search was held back by the need for stability.")
    if deep and converged:
        reach_binds = any(str(line).startswith("Reach") for line in record.get("binding", ()))
        yield from optimum_findings(estimate, reach_binds=reach_binds)


def _first_revision(
    stored: Stored, estimate: Estimate, file: str, table: pd.DataFrame, tolerance: float, floor: Any
) -> Iterator[Finding]:
    """`agrees`, but what was since corrected gets a caution: the folder has not been changed."""
    path, fault = stored.folder / file, ""
    if file == derived.ELASTICITIES and table.isna().any(axis=None):
        shown = read_numbers(path, table.index.names, table.columns)
        shown = shown.reindex(table.index.map(as_read)).set_axis(table.index)
        table, fault = table.fillna(shown), "the elasticities at a zero mean nothing"
    elif file == PARAMETERS and OUTER_PRODUCT in Table(path).names:
        if OUTER_PRODUCT not in table or disagreement(path, table[[OUTER_PRODUCT]], tolerance):
            fault = f"{OUTER_PRODUCT} is not from the outer product of the scores"
        table = table.drop(columns=OUTER_PRODUCT, errors="ignore")
    if file == PARAMETERS:
        table = table.drop(columns=table.columns[2:].difference(Table(path).names))
    found = agrees(stored, file, table, tolerance, floor)
    if not found.passed and file in FROM_INVERSE and _condition(estimate) > ILL_CONDITIONED:
        fault = f"rounding may have spoilt the errors. {found.detail.rstrip('.')}"
    elif not found.passed:
        fault = ""
    detail = f"An earlier version wrote it, and {fault}. Estimate again to correct it."
    yield Finding(file, None, detail) if fault else found


def _condition(estimate: Estimate) -> float:
    position = estimate.local.position
    slopes = position.gap_slopes @ position.open_ways
    lengths = np.linalg.norm(slopes, axis=0)
    return float(np.linalg.cond(slopes / lengths)) if lengths.size and lengths.all() else 1.0


def _zeros(record: dict[str, Any], estimate: Estimate) -> Iterator[Finding]:
    due = {"zero_targets": estimate.zero_targets, "zero_estimates": estimate.zero_estimates}
    for key, names in due.items():
        if record.get(key) != list(names):
            yield Finding("result.json", False, f"Its {key} should be {listing(names) or 'empty'}.")


def evaluated(stored: Stored) -> Estimate:
    """The stored estimate with its inference, from the values in the folder's tables."""
    subject, weights = stored.subject, None
    wishes, targets = subject.run.settings.estimation, read_targets(subject.run)
    if wishes.weights == "two-step" and _holds(stored, derived.WEIGHTS):
        path = stored.folder / derived.WEIGHTS
        key, *names = Table(path).names
        weights = read_numbers(path, [key], names)
    with subject.blamed():
        options = targets.with_those_of(subject.study) | wishes.problem()
        del options["start"]
        return Estimator(subject.model, **options).evaluate(weights)


def agrees(
    stored: Stored, file: str, computed: pd.DataFrame, tolerance: float, floor: Any = 1e-12
) -> Finding:
    cause = disagreement(stored.folder / file, computed, tolerance, floor)
    detail = f"In {file}, {cause}." if cause else "Every number in it follows from the solution."
    return Finding(file, not cause, detail)


def outcomes_agree(stored: Stored, file: str, computed: pd.DataFrame, tolerance: float) -> Finding:
    """`agrees` for a table of the model's own, which may hold a regression."""
    if "inference_revision" not in stored.record and "std_error" in computed:
        tolerance = max(tolerance, FIRST_REGRESSIONS)
    return agrees(stored, file, computed, tolerance)


def recorded(name: str, claimed: Any, value: float, negligible: float = 1e-12) -> Finding:
    same = isinstance(claimed, int | float) and math.isclose(
        value, claimed, rel_tol=MOMENT_TOLERANCE, abs_tol=negligible
    )
    verdict = "as recorded" if same else f"but result.json says {claimed}"
    return Finding(name, same, f"It is {value:.8g}, {verdict}.")


def _holds(stored: Stored, file: str) -> bool:
    return file in stored.record.get("files", ())


def _floor(name: str, table: pd.DataFrame, estimate: Estimate) -> Any:
    """The size that a smaller number is measured against, as it may be zero but for rounding."""
    if name == derived.MOMENTS and estimate.status == Status.CONVERGED:
        return 1e-6 * moment_sizes(estimate.local)[:, None]
    if name == derived.INTERVALS:
        return table[["std_error"]].to_numpy()
    if name in (derived.IDENTIFICATION, derived.TESTS):
        return 0.1
    if name not in MATRICES:
        return 1e-12
    sizes = np.nan_to_num(np.abs(table.to_numpy()))
    return 1e-3 * np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0))) + 1e-10 * sizes.max()


def objective_finding(record: dict[str, Any], estimate: Estimate) -> Finding:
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


def _numbers(record: dict[str, Any], estimate: Estimate) -> Iterator[Finding]:
    yield objective_finding(record, estimate)
    if estimate.log_likelihood is not None:
        claimed = record.get("log_likelihood")
        yield recorded("log-likelihood", claimed, estimate.log_likelihood, _negligible(estimate))
    if isinstance(claimed := record.get("j_test"), dict):
        test = derived.j_test(estimate) or dict.fromkeys(("statistic",), math.nan)
        parts = [recorded("J test", claimed.get(key), test[key], 1e-6) for key in test]
        yield next((part for part in parts if not part.passed), parts[0])
    gap, claimed = estimate.mean_gap, record.get("mean_gap")
    if math.isfinite(gap) and not recorded("", claimed, gap, MOMENT_TOLERANCE).passed:
        yield Finding("result.json", False, f"The mean gap is {gap:.6g}, but it says {claimed}.")


def _searches(stored: Stored, estimate: Estimate) -> Iterator[Finding]:
    record = stored.record
    yield from bootstrap_findings(stored, stored_bootstrap(stored, estimate))
    if isinstance(check := record.get("cross_check"), dict):
        yield Finding("cross-check", check.get("agrees") is True, str(check.get("message")))
    searched = (inference.OPTIMA, inference.PROFILE, inference.DRAWS, derived.WEIGHTS)
    if files := [file for file in searched if _holds(stored, file)]:
        yield from not_checked(f"{', '.join(files)} would need the searches again", "searches")
    for job in record.get("unfinished", ()):
        yield Finding(str(job), None, "It was not finished. Repeat the command to go on with it.")


def stored_bootstrap(stored: Stored, estimate: Estimate) -> Bootstrap | None:
    if not _holds(stored, inference.DRAWS):
        return None
    functions = dict(named_members(stored.subject.study.functions))
    values = estimate.parameters["estimate"].to_dict()
    values |= dict(zip(functions, evaluate(list(functions.values())), strict=True))
    draws = read_numbers(stored.folder / inference.DRAWS, ["draw"], values)
    draws.index = _draw_numbers(Table(stored.folder / inference.DRAWS, may_be_empty=True))
    failures = pd.DataFrame({"status": [], "message": []}).rename_axis("draw")
    if _holds(stored, inference.FAILURES):
        table = Table(stored.folder / inference.FAILURES)
        texts = {name: table.text(name, may_be_empty=True) for name in failures}
        failures = pd.DataFrame(texts).set_axis(_draw_numbers(table))
    claimed = stored.record.get("bootstrap")
    notes = claimed.get("notes", ()) if isinstance(claimed, dict) else ()
    return Bootstrap(pd.Series(values), draws, failures, tuple(notes))


def _draw_numbers(table: Table) -> pd.Index:
    numbers = table.positive("draw")
    return pd.Index(numbers.astype(int), name="draw")


def bootstrap_findings(stored: Stored, drawn: Bootstrap | None) -> Iterator[Finding]:
    if drawn is None:
        return
    draws, wishes = drawn.draws, stored.subject.run.settings.estimation
    yield agrees(stored, inference.BOOTSTRAP_INTERVALS, drawn.table(wishes.level), MOMENT_TOLERANCE)
    failed, claimed = wishes.bootstrap - len(draws), stored.record.get("bootstrap")
    if not isinstance(claimed, dict) or claimed.get("failed") != failed:
        yield Finding("result.json", False, f"It does not say that {failed} draws failed.")
    detail = f"{len(draws)} of {wishes.bootstrap} draws converged."
    yield Finding("bootstrap", False if len(draws) < 2 else None if failed else True, detail)
