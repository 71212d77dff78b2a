"""The models, run files and starters that come with the package."""

from pathlib import Path

# Each is a module of `mpec.models` with a `build(inputs)`, as a user's file has.
SHIPPED_MODELS = (
    "cities",
    "bus",
    "gravity",
    "trade",
    "misallocation",
    "land",
    "skills",
    "demand",
    "spatial",
    "dynamics",
    "commuting",
)


def shipped_folder(name: str) -> Path:
    """Where the folder `name`, which is "data" or "runs", is on this machine."""
    root = Path(__file__).resolve().parents[2]
    installed = root / "mpec_shipped"  # In a wheel; a checkout has these folders at its root.
    return (installed if installed.is_dir() else root) / name


def shipped_runs() -> dict[str, Path]:
    """The file of each shipped run, by name."""
    return {path.stem: path for path in sorted(shipped_folder("runs").glob("*.toml"))}


def starters() -> dict[str, Path]:
    """The folders that `mpec init` copies."""
    runs = sorted(shipped_folder("runs").glob("starters/*/run.toml"))
    return {run.parent.name: run.parent for run in runs}
