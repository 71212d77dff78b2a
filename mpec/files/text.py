"""Read a file, or say why it cannot be read."""

from pathlib import Path

from mpec.errors import InputError, suggestion
from mpec.files.reading.archives import unpacked
from mpec.files.reading.encodings import decoded
from mpec.files.reading.limits import require_few_bytes


def require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not path.exists():
        others = sorted(other.name for other in path.parent.glob("*"))
        remedy = suggestion(path.name, others) if others else "Check the path."
        raise InputError(f"{path} does not exist. {remedy}")


def read_bytes(path: Path, most: int | None = None) -> bytes:
    try:
        require_file(path)
        require_few_bytes(path, path.stat().st_size, most)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: Path) -> str:
    return decoded(path, unpacked(path, read_bytes(path)))
