"""Find what an experiment's name stands for."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpec.errors import InputError, suggestion
from mpec.files.reading.toml import read_toml
from mpec.files.run_file import Run, checked, overridden
from mpec.files.sections import Section
from mpec.files.settings import ExperimentSettings
from mpec.study.lab import Definition

COMMAND_LINE = "--set"


class _Experiments(Section):
    experiments: dict[str, ExperimentSettings] = {}  # noqa: RUF012


def written_experiments(run: Run, file: Path | None) -> dict[str, tuple[Path, dict[str, Any]]]:
    """Those of the stored run and of `file`, each with the file that it is in."""
    found: dict[str, tuple[Path, dict[str, Any]]] = {}
    for path in filter(None, (run.path, file)):
        entries = read_toml(path).get("experiments", {})
        checked(_Experiments, {"experiments": entries}, path)
        if path == file and not entries:
            raise InputError(f"{path} has no experiments. Add one under [experiments.NAME].")
        found |= {name: (path, entry) for name, entry in entries.items()}
    return found


def define(
    name: str,
    run: Run,
    own: Iterable[str],
    file: Path | None,
    overrides: Mapping[str, Any] | Iterable[str],
) -> Definition:
    """`own` are the experiments that the model defines. Overrides alone can make a new one."""
    written, own = written_experiments(run, file), list(own)
    overrides = overrides if isinstance(overrides, Mapping) else list(overrides)
    if name not in written and name not in own and not overrides:
        raise InputError(f"There is no experiment '{name}'. {suggestion(name, [*written, *own])}")
    path, entry = written.get(name, (Path(COMMAND_LINE), {"use": name} if name in own else {}))
    entry = overridden(entry, overrides)
    settings = checked(_Experiments, {"experiments": {name: entry}}, path).experiments[name]
    require_defined(settings, own, path)
    return Definition(name, settings, replace(run, name=name, path=path))


def require_defined(settings: ExperimentSettings, own: list[str], path: Path) -> None:
    if settings.use and settings.use not in own:
        raise InputError(
            f"{path}: the model defines no experiment '{settings.use}' to use. "
            f"{suggestion(settings.use, own)}"
        )
