"""The tables, headline numbers and verdict of whatever an experiment returned."""

from dataclasses import dataclass, field, replace

import pandas as pd

from mpec.audit.findings import Finding
from mpec.equilibrium.solution import Status
from mpec.errors import ModelError
from mpec.experiments.results import Bundle, Decomposition, Experiment, Result, Sweep, Titled
from mpec.files.tables import file_name
from mpec.study.subject import PLACES


@dataclass
class Digest:
    """`tables` are by file, in reading order. The status is the first that is not converged."""

    status: Status = Status.CONVERGED
    message: str = ""
    max_residual: float | None = None
    stable: bool | None = None
    jumped: bool = False
    totals: dict[str, float] = field(default_factory=dict)
    tables: dict[str, Titled] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def digest(returned: Bundle | Result, notes: list[str]) -> Digest:
    bundle = returned if isinstance(returned, Bundle) else Bundle(returned)
    whole = Digest(notes=list(bundle.notes))
    for stem, (title, table) in bundle.tables.items():
        if None in table.index.names or not table.index.is_unique:
            raise ModelError(
                f"The experiment's table '{stem}' needs a named index that tells its rows apart. "
                "Use set_index or rename_axis."
            )
        whole.tables[f"{file_name(stem)}.csv"] = Titled(title, table)
    parts = {case: _of(result) for case, result in bundle.results.items()}
    for case, part in parts.items():
        _join(whole, part, case)
    if not parts:
        whole.message = "It gives tables, and no counterfactual to audit."
        whole.findings.append(Finding("counterfactual", None, whole.message))
    shared = set.intersection(*(set(part.notes) for part in parts.values())) if parts else set()
    for case, part in parts.items():
        whole.notes += [n if n in shared or not case else f"{case}: {n}" for n in part.notes]
    whole.notes = list(dict.fromkeys(whole.notes + notes))
    if bundle.totals is not None or "" in parts:
        totals = parts[""].totals if bundle.totals is None else bundle.totals
        whole.totals = {name: float(value) for name, value in totals.items()}
    whole.tables.setdefault(PLACES, Titled("By place", pd.DataFrame(index=pd.Index([], name="id"))))
    return whole


def _join(whole: Digest, part: Digest, case: str) -> None:
    suffix, prefix = (f"-{file_name(case)}", f"{case}: ") if case else ("", "")
    for stem, (title, table) in part.tables.items():
        if not table.empty:
            whole.tables.setdefault(f"{stem}{suffix}.csv", Titled(prefix + title, table))
    whole.findings += [replace(each, name=prefix + each.name) for each in part.findings]
    if whole.status == Status.CONVERGED and (part.status != whole.status or not whole.message):
        whole.status, whole.message = part.status, prefix + part.message
    residuals = [x for x in (whole.max_residual, part.max_residual) if x is not None]
    whole.max_residual, whole.jumped = max(residuals, default=None), whole.jumped or part.jumped
    if part.stable is not None:
        whole.stable = part.stable and whole.stable is not False


def _of(result: Result) -> Digest:
    if isinstance(result, Experiment):
        return _of_experiment(result)
    if isinstance(result, Sweep):
        return _of_sweep(result)
    if not isinstance(result, Decomposition):
        raise ModelError(
            f"The experiment returned {type(result).__name__}. Return what a Baseline's methods "
            "give, or an mpec.Bundle of those."
        )
    part = _of_experiment(result.whole)
    parts = {
        "parts": Titled("The parts of each total, in points of its baseline", result.totals),
        "place_parts": Titled("The parts by place", result.places),
    }
    return replace(part, tables=part.tables | parts, notes=list(result.notes))


def _of_experiment(result: Experiment) -> Digest:
    totals = {}
    if result.status == Status.CONVERGED:
        totals = result.totals["pct"].add_suffix("_pct").to_dict()
        totals |= result.summary["value"].to_dict()
    return Digest(
        result.status,
        result.message,
        result.max_residual if result.audit else None,
        result.stable,
        result.jumped,
        totals,
        {
            "totals": Titled("Totals", result.totals),
            "summary": Titled("Summary", result.summary),
            "places": Titled("By place", result.places),
            "changed": Titled("What was changed", result.changed),
        },
        list(result.audit.findings) if result.audit else [Finding("branch", False, result.message)],
        list(result.notes),
    )


def _of_sweep(result: Sweep) -> Digest:
    table, statuses = result.table, result.table["status"]
    reached = int((statuses == Status.CONVERGED).sum())
    message = f"The equations and checks hold at {reached} of the {len(table)} values."
    return Digest(
        Status.CONVERGED if reached else Status(statuses.iloc[0]),
        message,
        result.max_residual,
        result.stable,
        bool(table["jumped"].any()),
        tables={
            "sweep": Titled(f"As {table.index.name} varies", table),
            "swept_places": Titled("By value and place", result.places),
        },
        findings=[Finding("sweep", None if 0 < reached < len(table) else reached > 0, message)],
        notes=list(result.notes),
    )
