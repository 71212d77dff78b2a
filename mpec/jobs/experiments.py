"""`mpec experiment`: from a result folder and a name to the folder of a counterfactual.

The name is one that the model defines in code, or one that is written under `[experiments]`. The
folder holds its baseline and its inputs, so it stands alone, and an audit runs it again from those.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from mpec.audit.cautions import GROWTH
from mpec.audit.findings import Audit, Finding, caution, model_cautions, unevaluated
from mpec.display import Displayed
from mpec.equilibrium.dimensions import tidy, tidy_tables
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, ModelError, SolveError, listing, suggestion
from mpec.experiments.baseline import CHAINED_NOTE, Baseline
from mpec.experiments.bases import PERCENTAGES
from mpec.experiments.change import Change
from mpec.experiments.results import Bundle, Decomposition, Experiment, Result, Sweep, Titled
from mpec.files.folders import RESULT, check_target, owned_files
from mpec.files.reading.text import read_bytes
from mpec.files.reading.toml import read_toml
from mpec.files.results import TIDY, as_read, disagreement, indices, read_record, write_result
from mpec.files.run_file import Run, checked, is_in_result, overridden
from mpec.files.sections import Section
from mpec.files.settings import Cause, ExperimentSettings, relocated
from mpec.files.shipped import SHIPPED_MODELS
from mpec.files.sources import data_folder
from mpec.files.tables import Table, csv_text, file_name
from mpec.jobs.audited import load_baseline
from mpec.jobs.checkpoints import Progress
from mpec.jobs.result_folder import PARAMETERS, stored_run
from mpec.jobs.variants import Variants
from mpec.jobs.verdict import OF_BASELINE, baseline_cautions, understated, with_verdict
from mpec.jobs.verification import load_result
from mpec.study.change_tables import read_moves
from mpec.study.lab import Definition, Lab, StoredResult
from mpec.study.new_route import named_experiments
from mpec.study.subject import PLACES, Subject
from workpool import Pool

__all__ = ["ExperimentResult", "audit_experiment", "is_stale", "list_experiments", "run_experiment"]

JOB = "experiment"
# Where an experiment's folder keeps its baseline, and a baseline's folder its experiments.
BASELINE, EXPERIMENTS = "baseline", "experiments"
DEFINITION = Path("inputs", "experiment.toml")
SOLUTION_FILES = (PARAMETERS, PLACES, "variables.csv")
# The tables by id, and how the names of their tidy forms begin.
TIDY_STEMS = {"places": "", "swept_places": "swept_", "place_parts": "parts_"}
# Results on another machine, or at another step of a search, differ by less than this share.
# A number that is smaller than the floor is measured against that.
RERUN_TOLERANCE, RERUN_FLOOR = 1e-5, 1e-2
# The key of a record's revision. One with none may lack outcomes and columns that came later.
# Before the present one, the tables of a model's own may have been fewer, narrower and shorter.
REVISION, PRESENT_REVISION = "experiment_revision", 3
# The table of the totals whose percentages are not of their own baselines.
RELATIVE = "relative"


@dataclass(frozen=True)
class ExperimentResult(Displayed):
    """What an experiment found, as its folder holds it.

    Attributes:
        name: As it was asked for, with its `description`.
        status: The first among its cases that is not converged, with its `message`.
        totals: The headline numbers by name.
        notes: All that qualifies them.
        tables: By file.
        audit: The findings on each counterfactual, and the cautions of the baseline.
    """

    name: str
    description: str
    status: Status
    message: str
    totals: dict[str, float]
    notes: tuple[str, ...]
    tables: dict[str, pd.DataFrame] = field(repr=False)
    audit: Audit = field(repr=False)

    @property
    def places(self) -> pd.DataFrame:
        """The changes by place."""
        return self.tables[PLACES]

    def tidy(self, name: str, *others: str) -> pd.DataFrame:
        """The part of `places` on the outcome `name` and any `others`, with a column per index."""
        return tidy(self.places, [name, *others]).reset_index()


def list_experiments(
    folder: str | Path,
    *,
    file: str | Path | None = None,
    cache: str | Path | None = None,
    trust_code: bool = False,
) -> dict[str, str]:
    """The description of each experiment that can be run on a result folder, by name.

    The arguments `folder`, `file`, `cache` and `trust_code` are as for `run_experiment`.
    """
    _require_baseline(Path(folder))
    run = stored_run(Path(folder), trust_code)
    own = named_experiments(Subject(run, cache))
    written = _written_experiments(run, Path(file) if file else None)
    found = {name: _description(each) for name, each in own.items()}
    return found | {name: entry.get("description", "") for name, (_, entry) in written.items()}


def run_experiment(
    folder: str | Path,
    name: str,
    out: str | Path | None = None,
    *,
    file: str | Path | None = None,
    overrides: Mapping[str, Any] | Iterable[str] = (),
    data: str | Path | None = None,
    cache: str | Path | None = None,
    pool: Pool | None = None,
    trust_code: bool = False,
) -> ExperimentResult:
    """Run an experiment from a result folder, and give its totals and tables.

    Raises `SolveError` if there is no counterfactual to trust, after writing where it stopped.

    Args:
        folder: The baseline: that of a solve or an estimate.
        name: One that the model defines, or one under `[experiments]` in the run or in `file`.
        out: A folder to write. With it, a stopped call goes on when it is repeated.
        file: A TOML file of further experiments.
        overrides: Of the experiment's entries. Under a new name, they define an experiment.
        data: As for `load_run`.
        cache: As for `solve_run`.
        pool: The workers for cases and bootstrap draws.
        trust_code: Run the folder's model file, although this user has not run it before.
    """
    _require_baseline(folder := Path(folder))
    if out is not None:
        _check_out(out := Path(out))
    result = load_baseline(folder, cache, trust_code)
    own, file = named_experiments(result.subject), Path(file) if file else None
    definition = define(name, replace(result.run, data=data_folder(data)), own, file, overrides)
    if not is_in_result(definition.source.path):  # The user has written this one themselves.
        definition = replace(definition, source=replace(definition.source, trusted=True))
    if definition.settings.use and result.run.settings.model not in SHIPPED_MODELS:
        _ = result.solution  # Now, as a user's function may edit the model and then ask for it.
    progress = Progress.of(cache, out, _baseline_files(folder)) if out else Progress()
    entry = definition.settings.model_dump(exclude_unset=True, exclude_none=True)
    with_draws = definition.settings.intervals == "bootstrap"
    variants = Variants(result, baseline_cautions(result), cache, pool, with_draws)
    lab = Lab(result, definition, cache, pool, progress.folder, variants)
    try:
        returned, error = _attempt(lab, entry)
    except InputError:
        _ = result.solution  # If the folder is at fault, this says so.
        raise
    if error is None:
        lab.require_all_read()
    only_tables = isinstance(returned, Bundle) and not returned.results
    on_intervals = [] if only_tables else _on_intervals(result, definition)
    found = _tabulate(returned, [*lab.inputs.notes, *on_intervals], variants.cautions)
    use = definition.settings.use
    description = definition.settings.description or (_description(own[use]) if use else "")
    if out:
        entries, files = lab.stored()
        entry = {key: entry[key] for key in entry if key not in ("tables", "files")} | entries
        record = {"name": name, "description": description, "model": result.record.get("model")}
        _write_experiment(out, folder, record, found, entry, files)
    progress.clear()
    if error:
        raise error
    tables = {file: each.table for file, each in found.tables.items()}
    summary = found.status, found.message, found.totals, tuple(found.notes)
    return ExperimentResult(name, description, *summary, tables, unevaluated(*found.findings))


def audit_experiment(
    folder: Path, *, cache: str | Path | None = None, trust_code: bool = False
) -> Audit:
    """The audit of an experiment's `folder`, which runs it again and compares every table.

    `cache` and `trust_code` are as for `run_experiment`.
    """
    record = read_record(folder)
    result = load_result(folder / BASELINE, cache=cache, trust_code=trust_code)
    own, file = named_experiments(result.subject), folder / DEFINITION
    definition = define(str(record.get("name")), result.run, own, file, ())
    findings = []
    if definition.settings.intervals == "bootstrap":
        without = definition.settings.model_copy(update={"intervals": "none"})
        definition = replace(definition, settings=without)
        findings.append(Finding("intervals", None, "Not checked: they are by the bootstrap."))
    entry = definition.settings.model_dump(exclude_unset=True, exclude_none=True)
    variants = Variants(result, baseline_cautions(result, afresh=True), cache, None, False)
    returned, _ = _attempt(lab := Lab(result, definition, cache, None, None, variants), entry)
    found = _tabulate(returned, lab.inputs.notes, variants.cautions)
    # A folder from before there were tidy tables has none.
    due_tables = {
        k: x.table for k, x in found.tables.items() if TIDY in record or k not in found.tidy
    }
    stated, due = (pd.Series(x, dtype=float) for x in (record.get("totals"), found.totals))
    if record.get(REVISION) != PRESENT_REVISION:
        listed = {each["file"] for each in record.get("tables", [])}
        own_tables = {name: due_tables.pop(name) for name in found.own}
        due_tables |= {k: _as_stored(folder / k, x) for k, x in own_tables.items() if k in listed}
        if short := [
            k for k, x in own_tables.items() if k not in listed or x.size > due_tables[k].size
        ]:
            detail = (
                f"It lacks all or part of {listing(short)}. Run the experiment again for the rest."
            )
            findings.append(Finding("earlier version", None, detail))
    if REVISION in record:
        findings += [_table_finding(folder / name, table) for name, table in due_tables.items()]
    else:
        is_chained = any(note.endswith(CHAINED_NOTE) for note in found.notes)
        findings += [
            _earlier_table(folder / name, table, is_chained)
            for name, table in due_tables.items()
            if (folder / name).exists() or not name.startswith(RELATIVE)
        ]
        due = due[due.index.isin(stated.index)]
    stated = stated.reindex(due.index)
    agrees = (stated - due).abs() <= RERUN_TOLERANCE * due.abs().clip(lower=RERUN_FLOOR)
    wrong = list(stated.index[~agrees & due.notna()])
    if record.get("status") != found.status:
        wrong.append("the status")
    detail = f"It is wrong about {wrong[0]}." if wrong else "It agrees."
    audit = unevaluated(*found.findings, *findings, Finding("result.json", not wrong, detail))
    if not audit.passed:
        return audit
    return audit.adding(*understated(record, audit), *out_of_date(folder))


def out_of_date(folder: Path) -> list[Finding]:
    """A caution if the result among whose experiments `folder` lies is no longer its baseline."""
    around = folder.resolve().parent
    is_inside = around.name == EXPERIMENTS and (around.parent / RESULT).is_file()
    if not (is_inside and is_stale(folder, around.parent)):
        return []
    detail = "Its baseline has changed since it ran. Run the experiment again."
    return [caution("out of date", detail)]


def _as_stored(path: Path, table: pd.DataFrame) -> pd.DataFrame:
    """The `table` without the rows and columns that it has gained since `path` was written."""
    stored = Table(path, may_be_empty=True)
    keys = table.index.to_frame().map(as_read).set_index(table.index.names).index
    had = keys.isin(stored.keys(*keys.names, may_be_empty=True))
    return table.loc[had, [name for name in table if str(name) in stored.names]]


def _earlier_table(path: Path, table: pd.DataFrame, is_chained: bool) -> Finding:
    """The finding on a table of an earlier version, whose outcomes and columns may be fewer."""
    stored, rows = Table(path, may_be_empty=True), table.index
    if "name" in rows.names:
        table = table[rows.get_level_values("name").map(as_read).isin(stored.text("name"))]
    shown = table[[name for name in table if str(name) in stored.names]]
    # A table that has gained a column may now choose its rows by that one.
    has_all_rows = shown.shape == table.shape or path.name.startswith(tuple(TIDY_STEMS))
    found = _table_finding(path, shown, all_rows=has_all_rows)
    values = shown.filter(regex="(?<!lower)(?<!upper)$")
    if not found.passed and is_chained and _table_finding(path, values, has_all_rows).passed:
        return caution(
            path.name,
            "An earlier version wrote it, whose intervals did not carry the estimate's error "
            "through the first of two changes. Run the experiment again to correct them.",
        )
    return found


def _table_finding(path: Path, table: pd.DataFrame, all_rows: bool = True) -> Finding:
    differs = partial(disagreement, path, table, RERUN_TOLERANCE, RERUN_FLOOR, all_rows=all_rows)
    if not (fault := differs()):
        return Finding(path.name, True, "It agrees.")
    has_no_base = table.filter(like="pct").isna().any(axis=None)
    if has_no_base and not differs(only_numbers=True):
        # Version 0.1.0 gave a percentage of a baseline that is zero but for rounding.
        return Finding(path.name, None, f"{fault}: a percentage of zero means nothing.")
    return Finding(path.name, False, f"{fault}.")


def is_stale(experiment: str | Path, baseline: str | Path) -> bool:
    """Whether the solution in the folder `baseline` has changed since `experiment` was run."""
    return read_record(Path(experiment)).get(BASELINE) != _solution_hash(Path(baseline))


def default_out(folder: str | Path, name: str) -> Path:
    """Where the command writes an experiment: within the folder of its baseline."""
    return Path(folder, EXPERIMENTS, file_name(name))


def _require_baseline(folder: Path) -> None:
    if read_record(folder).get("job") == JOB:
        raise InputError(
            f"{folder} holds an experiment. Name the folder of an estimate or a solve, such as "
            f"{folder / BASELINE}."
        )


def _on_intervals(result: StoredResult, definition: Definition) -> list[str]:
    intervals = definition.settings.intervals
    if result.record.get("job") != "estimate" or intervals == "none":
        return []
    if result.covariance is None and intervals == "delta":
        return ["There are no intervals, as the estimate has no covariance."]
    note = "The intervals take the limits that bind the estimate as known."
    return [note] if result.record.get("binding") else []


def _description(function: Any) -> str:
    return " ".join((inspect.getdoc(function) or "").split("\n\n")[0].split())


# What a name stands for


class _Experiments(Section):
    experiments: dict[str, ExperimentSettings] = {}  # noqa: RUF012


def define(
    name: str,
    run: Run,
    own: Iterable[str],
    file: Path | None,
    overrides: Mapping[str, Any] | Iterable[str],
) -> Definition:
    """What a name stands for. `own` are the model's experiments; overrides can make a new one."""
    written, own = _written_experiments(run, file), list(own)
    overrides = overrides if isinstance(overrides, Mapping) else list(overrides)
    if name not in written and name not in own and not overrides:
        raise InputError(f"There is no experiment '{name}'. {suggestion(name, [*written, *own])}")
    path, entry = written.get(name, (Path("--set"), {"use": name} if name in own else {}))

    def settings_of(entry: dict[str, Any]) -> ExperimentSettings:
        return checked(_Experiments, {"experiments": {name: entry}}, path).experiments[name]

    def located(entry: dict[str, Any], locate: Callable[[str], str]) -> dict[str, Any]:
        return relocated(settings_of(entry).model_dump(exclude_unset=True), locate)

    if overrides and path == run.path:
        entry = located(overridden(located(entry, run.anchored), overrides), run.given)
    else:
        entry = overridden(entry, overrides)
    require_defined(settings := settings_of(entry), own, path)
    return Definition(name, settings, replace(run, name=name, path=path))


def _written_experiments(run: Run, file: Path | None) -> dict[str, tuple[Path, dict[str, Any]]]:
    """Those of the stored run and of `file`, each with the file that it is in."""
    found: dict[str, tuple[Path, dict[str, Any]]] = {}
    for path in filter(None, (run.path, file)):
        entries = read_toml(path).get("experiments", {})
        checked(_Experiments, {"experiments": entries}, path)
        if path == file and not entries:
            raise InputError(f"{path} has no experiments. Add one under [experiments.NAME].")
        found |= {name: (path, entry) for name, entry in entries.items()}
    return found


def require_defined(settings: ExperimentSettings, own: list[str], path: Path) -> None:
    """Refuse an experiment that uses a name which is not among the model's `own`."""
    if settings.use and settings.use not in own:
        raise InputError(
            f"{path}: the model defines no experiment '{settings.use}' to use. "
            f"{suggestion(settings.use, own)}"
        )


# Carrying it out


def _attempt(lab: Lab, entry: dict[str, Any]) -> tuple[Bundle | Result, SolveError | None]:
    subject, use = lab.result.subject, lab.settings.use
    with subject.running_code():
        try:
            return named_experiments(subject)[use](lab) if use else _carry_out(lab, entry), None
        except SolveError as error:
            if not isinstance(error.result, Experiment):
                raise
            return error.result, error


def _carry_out(lab: Lab, entry: dict[str, Any]) -> Result:
    """Run a written experiment. In `entry`, data and tables are renamed to their stored copies."""
    settings = lab.settings
    change = _change(lab, settings, entry, "")
    causes = {
        name: _change(lab, cause, entry["causes"][name], f"-{file_name(name)}")
        for name, cause in settings.causes.items()
    }
    baseline = lab.baseline()
    try:
        return _run(baseline, lab.settings, change, causes)
    except InputError as error:
        raise InputError(f"{lab.run.path}, experiment {lab.run.name}: {error}") from None


def _run(
    baseline: Baseline, settings: ExperimentSettings, change: Change, causes: dict[str, Change]
) -> Result:
    jump = bool(settings.jump)
    if swept := settings.sweep:
        return baseline.sweep(swept.name, swept.values, change, scale=swept.scale, jump=jump)
    if best := settings.optimise:
        return baseline.optimise(best.outcome, best.over, change, maximise=best.maximise)
    if causes or settings.channels:
        always = change if settings.model_fields_set & Cause.model_fields.keys() else None
        return baseline.decompose(
            causes, always, channels=settings.channels, shapley=settings.shapley, jump=jump
        )
    return baseline.run(change, jump=jump)


def _change(lab: Lab, cause: Cause, entry: dict[str, Any], suffix: str) -> Change:
    data = None
    if cause.run or cause.overrides:
        given = {"overrides": cause.overrides}
        overrides = relocated(given, lambda file: str(lab.run.locate(file).absolute()))["overrides"]
        data, entry["run"] = lab.other_data(f"data{suffix}", cause.run, overrides)
        entry.pop("overrides", None)
    moves, tables = read_moves(lab.run, cause, lab.counterfactual.model.pyomo)
    for (way, name), table in tables.items():
        file = f"changes{suffix}/{way}-{file_name(name)}{table.suffix}"
        entry[way][name]["file"] = lab.keep_file(file, table.content)
    return Change(**moves, hold=cause.hold, data=data)


# From what it returned to a folder


@dataclass
class _Tabulation:
    """The tables, headline numbers and verdict of whatever an experiment returned."""

    status: Status = Status.CONVERGED
    message: str = ""
    max_residual: float | None = None
    stable: bool | None = None
    jumped: bool = False
    totals: dict[str, float] = field(default_factory=dict)
    tables: dict[str, Titled] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tidy: list[str] = field(default_factory=list)  # Those of the tables with a column per index.
    own: list[str] = field(default_factory=list)  # Those that the model made itself.


def _tabulate(returned: Bundle | Result, notes: list[str], inherited: list[Finding]) -> _Tabulation:
    bundle = returned if isinstance(returned, Bundle) else Bundle(returned)
    whole = _Tabulation(notes=list(bundle.notes))
    for stem, (title, table) in bundle.tables.items():
        if None in table.index.names or not table.index.is_unique:
            raise ModelError(
                f"The experiment's table '{stem}' needs a named index that tells its rows apart. "
                "Use set_index or rename_axis."
            )
        whole.tables[f"{file_name(stem)}.csv"] = Titled(title, table)
    whole.own = list(whole.tables)
    parts = {case: _tabulate_result(result) for case, result in bundle.results.items()}
    for case, part in parts.items():
        if any(each.name == OF_BASELINE + GROWTH for each in inherited):  # It is said once.
            part.findings = [each for each in part.findings if each.name != GROWTH]
        _join(whole, part, case)
    whole.findings += [*model_cautions([*bundle.notes, *notes]), *inherited]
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


def _join(whole: _Tabulation, part: _Tabulation, case: str) -> None:
    suffix, prefix = (f"-{file_name(case)}", f"{case}: ") if case else ("", "")
    for stem, (title, table) in part.tables.items():
        if not table.empty:
            whole.tables.setdefault(f"{stem}{suffix}.csv", Titled(prefix + title, table))
        for by, rows in tidy_tables(table).items() if stem in TIDY_STEMS else ():
            if (file := f"{TIDY_STEMS[stem]}{by}{suffix}.csv") not in whole.tables:
                whole.tables[file] = Titled(f"{prefix}By {', '.join(rows.index.names)}", rows)
                whole.tidy.append(file)
    # The cases have much the same bases, so the first caution on those speaks for them all.
    told = {each.name.rpartition(": ")[2] for each in whole.findings if each.is_caution}
    news = [each for each in part.findings if not (each.name == PERCENTAGES and each.name in told)]
    whole.findings += [replace(each, name=prefix + each.name) for each in news]
    if whole.status == Status.CONVERGED and (part.status != whole.status or not whole.message):
        whole.status, whole.message = part.status, prefix + part.message
    residuals = [x for x in (whole.max_residual, part.max_residual) if x is not None]
    whole.max_residual, whole.jumped = max(residuals, default=None), whole.jumped or part.jumped
    if part.stable is not None:
        whole.stable = part.stable and whole.stable is not False


def _tabulate_result(result: Result) -> _Tabulation:
    if isinstance(result, Experiment):
        return _tabulate_experiment(result)
    if isinstance(result, Sweep):
        return _tabulate_sweep(result)
    if not isinstance(result, Decomposition):
        raise ModelError(
            f"The experiment returned {type(result).__name__}. Return what a Baseline's methods "
            "give, or an mpec.Bundle of those."
        )
    part = _tabulate_experiment(result.whole)
    parts = {
        "parts": Titled("The parts of each total, in points of its baseline", result.totals),
        "place_parts": Titled("The parts by place", result.places),
    }
    return replace(part, tables=part.tables | parts, notes=list(result.notes))


def _tabulate_experiment(result: Experiment) -> _Tabulation:
    totals, is_relative = {}, result.totals.index.isin(result.relative)
    if result.status == Status.CONVERGED:
        totals = result.totals["pct"].add_suffix("_pct").to_dict()
        totals |= result.summary["value"].to_dict()
    return _Tabulation(
        result.status,
        result.message,
        result.max_residual if result.audit else None,
        result.stable,
        result.jumped,
        totals,
        {
            RELATIVE: Titled("Totals, in percent of another baseline", result.totals[is_relative]),
            "totals": Titled("Totals", result.totals[~is_relative]),
            "summary": Titled("Summary", result.summary),
            "places": Titled("By place", result.places),
            "changed": Titled("What was changed", result.changed),
        },
        list(result.audit.findings) if result.audit else [Finding("branch", False, result.message)],
        list(result.notes),
    )


def _tabulate_sweep(result: Sweep) -> _Tabulation:
    table, statuses = result.table, result.table["status"]
    reached = int((statuses == Status.CONVERGED).sum())
    message = f"The equations and checks hold at {reached} of the {len(table)} values."
    findings = [Finding("sweep", reached > 0, message)]
    if 0 < reached < len(table):
        findings = [caution("sweep", message)]
    if table["jumped"].any():
        at = listing(table.index[table["jumped"].astype(bool)])
        findings.append(caution("branch", f"The economy jumps to another branch at {at}."))
    if result.stable is False:
        findings.append(caution("stability", "An equilibrium in the sweep is unstable."))
    return _Tabulation(
        Status.CONVERGED if reached else Status(statuses.iloc[0]),
        message,
        result.max_residual,
        result.stable,
        bool(table["jumped"].any()),
        tables={
            "sweep": Titled(f"As {table.index.name} varies", table),
            "swept_places": Titled("By value and place", result.places),
        },
        findings=[*findings, *result.cautions],
        notes=list(result.notes),
    )


def _check_out(out: Path) -> None:
    check_target(out)
    if (out / RESULT).is_file() and read_record(out).get("job") != JOB:
        raise InputError(
            f"{out} holds a result that the experiment would replace. Give --out another folder."
        )


def _baseline_files(folder: Path) -> dict[str, str | bytes]:
    names = sorted(owned_files(folder, RESULT))
    return {f"{BASELINE}/{name}": read_bytes(folder / name) for name in names}


def _write_experiment(
    out: Path,
    baseline: Path,
    record: Mapping[str, Any],
    found: _Tabulation,
    entry: Mapping[str, Any],
    inputs: Mapping[str, str | bytes],
) -> None:
    """`record` has its name and description. `entry` defines it in terms of the files `inputs`."""
    details = {
        key: getattr(found, key)
        for key in ("status", "message", "max_residual", "stable", "jumped", "totals", "notes")
    }
    details[REVISION] = PRESENT_REVISION
    details["findings"] = [asdict(finding) for finding in found.findings]
    details["tables"] = [{"file": file, "title": x.title} for file, x in found.tables.items()]
    details[TIDY] = {file: indices(found.tables[file].table) for file in found.tidy}
    files = _baseline_files(baseline)
    files |= {file: csv_text(each.table.reset_index()) for file, each in found.tables.items()}
    files |= {f"{DEFINITION.parent}/{name}": content for name, content in inputs.items()}
    files[DEFINITION.as_posix()] = tomli_w.dumps({"experiments": {record["name"]: entry}})
    whole = {"job": JOB, **record, **details, BASELINE: _solution_hash(baseline)}
    write_result(out, RESULT, with_verdict(whole, unevaluated(*found.findings)), files)


def _solution_hash(folder: Path) -> str:
    contents = [read_bytes(folder / name) for name in SOLUTION_FILES if (folder / name).is_file()]
    return hashlib.sha256(b"\0".join(contents)).hexdigest()
