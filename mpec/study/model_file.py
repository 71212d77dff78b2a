"""Find a run's `build(inputs)`, call it, and say where in its file an error arose.

A user's file is *trusted* once this user has run those very bytes, of which the cache keeps a mark.
"""

import ast
import getpass
import hashlib
import inspect
import logging
import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from mpec.equilibrium.model import Model
from mpec.errors import InputError, ModelError, SolveError
from mpec.files.reading.text import read_bytes
from mpec.files.run_file import Run
from mpec.files.shipped import SHIPPED_MODELS
from mpec.study.inputs import Inputs
from mpec.study.study import Study
from workpool import PoolError
from workpool.tasks import WorkerTraceback

log = logging.getLogger(__name__)

# A function that is sent to a worker keeps its line numbers, but not the name of its file.
SENT_CODE = r'File "<dynamic-code>", line (\d+)'
# Words by which a user's file could build another model from the same inputs, or none elsewhere.
BEYOND_INPUTS = re.compile(
    rb"__file__|random|\.(sample|rvs|now|today|time|path)\(|\.(cache|pool|to_estimate)\b"
    rb"|inputs\.data\b|qmc|__import__|\b(open|input|eval|exec)\s*\("
    rb"|\bread_|\b(load|loadtxt|loadmat|load_\w+|read|mmread)\s*\(|from(file|txt|regex)|memmap"
    rb"|DataPortal|create_instance|ExcelFile|HDFStore"
)
# Packages that only compute, but for those words. Any other might read a file, a clock or the like.
PURE_PACKAGES = {"mpec", "numpy", "pandas", "pyomo", "scipy", "__future__", "collections"}
PURE_PACKAGES |= {"dataclasses", "enum", "functools", "itertools", "math", "operator", "typing"}
PACKAGE = Path(__file__).parents[1]


class ModelCode:
    """The `build` that a run names, with its `path`, and the `source` of a user's own file."""

    def __init__(self, run: Run, cache: Path) -> None:
        name, self._run_file = str(run.settings.model), run.path
        self.source: bytes | None = None
        if name in SHIPPED_MODELS:
            self._build: Any = import_module(f"mpec.models.{name}").build
            self.path = Path(inspect.getfile(self._build))
            return
        self.path = run.locate(name)
        self.source = read_bytes(self.path)
        if not run.trusted:
            _require_trusted(self.path, self.source, cache)
        _trust(self.source, cache)
        with blaming(self.path, run.path):
            self._build = getattr(execute(self.path, self.source), "build", None)

    @property
    def is_repeatable(self) -> bool:
        """Whether nothing in it suggests that `build` depends on more than what it reads."""
        source = self.source or b""
        return not BEYOND_INPUTS.search(source) and set(_imported(source)) <= PURE_PACKAGES

    def build(self, inputs: Inputs) -> Study:
        """What it returns, as a `Study`."""
        try:
            inspect.signature(self._build).bind(inputs)
        except (TypeError, ValueError):
            raise ModelError(
                f"{self.path} has no function build(inputs). Define one that returns an "
                "mpec.Model or an mpec.Study."
            ) from None
        with blaming(self.path, self._run_file):
            built = self._build(inputs)
        if not isinstance(built, Study | Model):
            raise ModelError(
                f"{self.path}: build returned {type(built).__name__}. End it with "
                "`return mpec.Model(m, parameters=...)`, or return an mpec.Study."
            )
        return built if isinstance(built, Study) else Study(built)


def execute(path: Path, source: bytes) -> ModuleType:
    """Run these very bytes, which are the ones that were checked and will be stored."""
    module = ModuleType(f"mpec_model_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__ = str(path)
    try:
        code = compile(source, str(path), "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        line, cause = getattr(error, "lineno", None) or 1, getattr(error, "msg", error)
        raise ModelError(f"{path}, line {line}: this is not valid Python: {cause}.") from None
    # Dataclasses look their module up. Once it is gone, workers get its functions by value.
    sys.modules[module.__name__] = module
    try:
        exec(code, vars(module))
    finally:
        sys.modules.pop(module.__name__, None)
    return module


@contextmanager
def blaming(path: Path, run_file: Path) -> Iterator[None]:
    """Turn an exception that passed through the file into an error that names its line.

    An `InputError` from the file's package or a shipped `build` is a complaint about `run_file`.
    A shipped model's line is named only for what could be a bug in it.
    """
    pyomo = logging.getLogger("pyomo.core")  # It logs the failure of a rule as well as raising it.

    def is_no_error(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    pyomo.addFilter(is_no_error)
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = [(f.f_code, n) for f, n in traceback.walk_tb(error.__traceback__)]
        files = [code.co_filename for code, _ in frames]
        lines = [n for code, n in frames if code.co_filename == str(path)]
        if isinstance(error.__cause__, WorkerTraceback):
            lines += map(int, re.findall(SENT_CODE, str(error.__cause__)))
        is_shipped, is_of_model = path.is_relative_to(PACKAGE), isinstance(error, ModelError)
        is_of_input = isinstance(error, InputError) and (is_shipped or not is_of_model)
        # An error in the inputs names its own file and line, and a lost worker is no fault here.
        is_explained = is_of_input or isinstance(error, PoolError)
        if not lines or (is_explained and inspect.getfile(Inputs) in files):
            raise
        if is_shipped and isinstance(error, SolveError | PoolError | OSError | MemoryError):
            raise
        if is_shipped and is_of_input and all(code.co_name != "build" for code, _ in frames):
            raise  # An experiment's options are not in the run file.
        if is_of_input and (is_shipped or Path(files[-1]).parent == path.parent):
            raise (ModelError if is_of_model else InputError)(f"{run_file}: {error}") from error
        raise ModelError(f"{path}, line {lines[-1]}: {_cause(error, path)}") from error
    finally:
        pyomo.removeFilter(is_no_error)


def _imported(source: bytes) -> Iterator[str]:
    """The packages that a file imports anywhere in it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name.partition(".")[0] for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield (node.module or "").partition(".")[0]


def _cause(error: BaseException, path: Path) -> str:
    if isinstance(error, ModuleNotFoundError) and (path.parent / f"{error.name}.py").exists():
        return (
            f"{error.name}.py cannot be imported, as a result folder keeps only the model's own "
            "file. Move its code into that file, or install it as a package."
        )
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _require_trusted(path: Path, source: bytes, cache: Path) -> None:
    """Refuse code that this user has never run."""
    if not _is_ours(_mark(source, cache)):
        raise InputError(
            f"{path} is Python code that you have not run before, and it could do anything that "
            "you can. Read it; if you trust it, pass --trust-code (in Python, trust_code=True)."
        )


def _trust(source: bytes, cache: Path) -> None:
    mark = _mark(source, cache)
    try:
        mark.parent.mkdir(parents=True, exist_ok=True)
        mark.touch()
    except OSError as error:
        log.warning("%s cannot be written (%s), so the result will need --trust-code", cache, error)


def _is_ours(mark: Path) -> bool:
    """In a shared cache, anyone could make a file of that name."""
    return mark.is_file() and (sys.platform == "win32" or mark.lstat().st_uid == os.getuid())


def _mark(source: bytes, cache: Path) -> Path:
    try:
        user = getpass.getuser()  # Several people may share a cache.
    except (KeyError, OSError):
        user = ""
    return cache / "trusted" / hashlib.sha256(user.encode() + b"\0" + source).hexdigest()
