"""Find a run file, apply overrides to it, check it, and open the tables that it names."""

import logging
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from mpec.errors import InputError, suggestion
from mpec.files.folders import RESULT, owned_files
from mpec.files.points import open_points
from mpec.files.reading.toml import as_typed, parse_toml, read_toml
from mpec.files.sections import READING_KEYS, InputTable, Points, Reading
from mpec.files.settings import Settings
from mpec.files.shipped import shipped_runs
from mpec.files.sources import DATA, absent, data_folder, find
from mpec.files.tables import Table

log = logging.getLogger(__name__)

DEFAULT_RUN = "demo"
SIMULATION = "{simulation}"
STORED_RUN = Path("inputs", "run.toml")

# How far a printed total may be from the sum of its rounded parts.
TOTAL_ROUNDING = 0.01

Checked = TypeVar("Checked", bound=BaseModel)


@dataclass(frozen=True)
class Run:
    """A checked run file.

    Attributes:
        name: Of the run, and by default of its result folder.
        path: The file, to which the paths in it are relative.
        settings: What it says, with any overrides.
        data: The folder that `{data}` stands for.
        simulated: The folder that `{simulation}` stands for, while those files exist.
        earlier: The result folder that it was taken from, if any.
        trusted: If not, its model file is run only if this user has run it before.
    """

    name: str
    path: Path
    settings: Settings
    data: Path | None = None
    simulated: Path | None = None
    earlier: Path | None = None
    trusted: bool = True

    def locate(self, file: str) -> Path:
        """The path of a `file`: relative to the run file, or under `{data}` or `{simulation}`."""
        root, _, rest = as_typed(file).partition("/")
        if root == DATA:
            if found := find(rest, self.data):
                return found
            raise InputError(absent(self.name, rest, self.data))
        if root == SIMULATION:
            if self.simulated is None:
                raise InputError(
                    f"{self.path} names {file}, but has no [simulation]. Add one. In an "
                    "experiment, name a file of your own, as a result keeps no simulated files."
                )
            return self.simulated / rest
        return self.path.parent / Path(as_typed(file)).expanduser()

    def anchored(self, file: str) -> str:
        """A `file` as any other run file can name it."""
        return file if file.startswith("{") else str(self.locate(file).absolute())

    def given(self, file: str) -> str:
        """A `file` that the user has named, anchored. For a stored run it starts where they are.

        Release 0.1 started it at the stored run, which still serves for a file of the user's own.
        """
        here, there = replace(self, path=Path(self.path.name)).anchored(file), self.anchored(file)
        if not self.is_stored:
            return there
        if Path(here).exists() or not Path(there).exists():
            return here
        folder = self.path.parent.parent
        ours = {(folder / name).resolve() for name in owned_files(folder, RESULT)}
        return here if Path(there).resolve() in ours else there

    @property
    def is_stored(self) -> bool:
        """Whether this is the copy that a result folder keeps."""
        return is_in_result(self.path)

    @property
    def names_simulated_files(self) -> bool:
        """Whether it has a `[simulation]`, and any path under `{simulation}`."""
        entries = self.settings.simulation and self.settings.model_dump(exclude={"description"})
        return SIMULATION in str(entries)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this file in the errors of code that knows nothing of files."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None


def load_run(
    run: str | Path = DEFAULT_RUN,
    *,
    data: str | Path | None = None,
    overrides: Mapping[str, Any] | Iterable[str] = (),
    trust_code: bool = False,
) -> Run:
    """Read and check a run file, and return its `Run`.

    Args:
        run: A TOML file, the name of a shipped run, or a result folder.
        data: What `{data}` stands for in paths; by default the variable MPEC_DATA.
        overrides: Values by dotted key, or texts of the form `key.path=value`.
        trust_code: Allow a result folder's model file to run, whoever wrote it.
    """
    name, path, earlier = _find(run)
    settings = checked(Settings, overridden(read_toml(path), overrides), path)
    trusted = trust_code or not (earlier or is_in_result(path))
    return Run(name, path, settings, data_folder(data), None, earlier, trusted)


def overridden(
    entries: dict[str, Any], overrides: Mapping[str, Any] | Iterable[str]
) -> dict[str, Any]:
    """The `entries`, changed in place by overrides in either of the forms that `load_run` takes."""
    pairs = overrides.items() if isinstance(overrides, Mapping) else map(_parse_override, overrides)
    for key, value in pairs:
        _override(entries, key, value)
    return entries


def checked(section: type[Checked], entries: dict[str, Any], path: Path) -> Checked:
    """The `entries` of the file `path` as `section`, which is `Settings` or a part of it."""
    try:
        return section.model_validate(entries)
    except ValidationError as error:
        # A misspelt key is also a missing one, and is the better of the two to name.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_explain(problems[0], section)}") from None


def is_in_result(path: Path) -> bool:
    """Whether a file is among a result's inputs, and so perhaps someone else's."""
    above = (*path.absolute().parents, *path.resolve().parents)
    return any(x.name == STORED_RUN.parent.name and (x.parent / RESULT).exists() for x in above)


def _find(run: str | Path) -> tuple[str, Path, Path | None]:
    path, shipped = Path(run), shipped_runs()
    if path.is_file():
        return path.resolve().parent.name if path.stem == "run" else path.stem, path, None
    if str(run) in shipped:
        return str(run), shipped[str(run)], None
    if (path / STORED_RUN).is_file():
        return path.resolve().name, path / STORED_RUN, path
    raise InputError(
        f"'{run}' is not a run file, a result folder or a shipped run. Check the path, or name a "
        f"shipped run. {suggestion(str(run), shipped)}"
    )


def _parse_override(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"The override '{text}' has no value. Write it as key.path=value.")
    try:
        return key, parse_toml(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value.strip()  # The shell has taken the quotes off a string.


def _override(entries: Any, key: str, value: Any) -> None:
    try:
        nested, steps = parse_toml(f"{key} = 0"), list[Any]()
    except tomllib.TOMLDecodeError:
        raise InputError(
            f"'{key}' is not a key. Put a name with spaces in double quotes."
        ) from None
    while isinstance(nested, dict):
        step, nested = nested.popitem()
        steps.append(step)
    while steps:
        step = steps.pop(0)
        if isinstance(entries, list) and step.isdecimal() and int(step) < len(entries):
            step = int(step)
        elif not isinstance(entries, dict):
            raise InputError(f"'{key}' cannot be set: there is no '{step}' in {entries!r}.")
        elif (whole := ".".join([step, *steps])) in entries:
            step, steps = whole, []
        elif steps and steps[0] in READING_KEYS and isinstance(entries.get(step), str):
            entries[step] = {"file": entries[step]}
        elif steps:
            entries.setdefault(step, {})
        if steps:
            entries = entries[step]
        else:
            entries[step] = value


def _explain(problem: Mapping[str, Any], section: Any) -> str:
    place = [str(step) for step in problem["loc"] if step not in ("[key]", "[table]", "str")]
    key = ".".join(place)
    if problem["type"] == "extra_forbidden":
        return f"the key '{key}' is unknown. {suggestion(place[-1], _keys_at(section, place[:-1]))}"
    if problem["type"] == "literal_error" and problem["loc"][-1] == "[key]":
        known = re.findall(r"'(\w+)'", problem["ctx"]["expected"])
        return f"the key '{key}' is unknown. {suggestion(place[-1], known)}"
    if problem["type"] == "missing":
        return f"the key '{key}' is missing. Add it."
    if problem["type"] == "value_error":
        return f"{f'in {key}, ' if key else ''}{str(problem['ctx']['error']).rstrip('.')}."
    wanted = (
        "be a table" if problem["type"] == "model_type" else problem["msg"].split("should ")[-1]
    )
    return f"'{key}' is {problem['input']!r}, but should {wanted}."


def _keys_at(section: Any, place: list[str]) -> list[str]:
    steps = iter(place)
    for step in steps:
        annotation = _fields(section)[step].annotation
        if getattr(annotation, "__origin__", None) in (dict, list):
            next(steps)
        section = next(_sections_in(annotation))
    return list(_fields(section))


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections_in(inner)


def _fields(section: Any) -> dict[str, Any]:
    return {field.alias or name: field for name, field in section.model_fields.items()}


def open_table(run: Run, entry: Reading | str, *needs: str, is_paired: bool = False) -> Table:
    """The table that `entry` names: a path, or a section with one. `Table` has the rest."""
    how = InputTable(file=entry) if isinstance(entry, str) else entry
    path = run.locate(str(how.file))
    if isinstance(how, Points):
        table = open_points(path, how, *needs)
    else:
        table = Table(path, how=how, needs=needs, is_paired=is_paired)
    for reason, lines in table.left_out.items():
        log.info("Leaving out %d of the rows of %s: %s", len(lines), table.path.name, reason)
    return table


def open_units(run: Run, entry: Reading | str, *needs: str) -> Table:
    """A table in which every row counts, so that a row of totals would pass for one more."""
    table = open_table(run, entry, *needs)
    if table.doubt and not run.is_stored:
        # The total of a whole country exceeds the sum of an extract.
        weights = table.weights_of_totals(*table.names)
        report_totals(table, is_total=any(weight > 1 - TOTAL_ROUNDING for weight in weights))
    return table


def report_totals(table: Table, is_total: bool) -> None:
    """Refuse a row that `is_total`, or else warn of it: a place may have such a name."""
    if is_total:
        raise InputError(table.doubt)
    log.warning("%s", table.doubt)
