"""Run a model's Python file, and say where in it an error arose."""

import getpass
import hashlib
import logging
import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from mpec.errors import InputError, ModelError
from mpec.study import inputs
from workpool.tasks import WorkerTraceback

log = logging.getLogger(__name__)

# A function that is sent to a worker keeps its line numbers, but not the name of its file.
SENT_CODE = r'File "<dynamic-code>", line (\d+)'
PACKAGE = Path(__file__).parents[1]


def require_known(path: Path, source: bytes, cache: Path) -> None:
    """Refuse code that this user has never run."""
    if not _is_ours(_mark(source, cache)):
        raise InputError(
            f"{path} is Python code that you have not run before, and it could do anything that "
            "you can. Read it; if you trust it, pass --trust-code (in Python, trust_code=True)."
        )


def remember(source: bytes, cache: Path) -> None:
    mark = _mark(source, cache)
    try:
        mark.parent.mkdir(parents=True, exist_ok=True)
        mark.touch()
    except OSError as error:
        log.warning("%s cannot be written (%s), so the result will need --trust-code", cache, error)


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

    An `InputError` from the file's package or a shipped model is a complaint about `run_file`.
    """
    pyomo = logging.getLogger("pyomo.core")  # It logs the failure of a rule as well as raising it.

    def is_no_error(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    pyomo.addFilter(is_no_error)
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = [(f.f_code.co_filename, n) for f, n in traceback.walk_tb(error.__traceback__)]
        files, lines = [file for file, _ in frames], [n for file, n in frames if file == str(path)]
        if isinstance(error.__cause__, WorkerTraceback):
            lines += map(int, re.findall(SENT_CODE, str(error.__cause__)))
        # An error in the inputs names its own file and line.
        if not lines or (type(error) is InputError and inputs.__file__ in files):
            raise
        is_complaint = path.is_relative_to(PACKAGE) or Path(files[-1]).parent == path.parent
        if type(error) is InputError and is_complaint:
            raise InputError(f"{run_file}: {error}") from error
        raise ModelError(f"{path}, line {lines[-1]}: {_cause(error, path)}") from error
    finally:
        pyomo.removeFilter(is_no_error)


def _cause(error: BaseException, path: Path) -> str:
    if isinstance(error, ModuleNotFoundError) and (path.parent / f"{error.name}.py").exists():
        return (
            f"{error.name}.py cannot be imported, as a result folder keeps only the model's own "
            "file. Move its code into that file, or install it as a package."
        )
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _is_ours(mark: Path) -> bool:
    """In a shared cache, anyone could make a file of that name."""
    return mark.is_file() and (sys.platform == "win32" or mark.lstat().st_uid == os.getuid())


def _mark(source: bytes, cache: Path) -> Path:
    try:
        user = getpass.getuser()  # Several people may share a cache.
    except (KeyError, OSError):
        user = ""
    return cache / "trusted" / hashlib.sha256(user.encode() + b"\0" + source).hexdigest()
