"""The models and run files that come with the package."""

from pathlib import Path

CITIES = "cities"
# Each but the first is a package in `mpec.models` with a `build(inputs)`, as a user's file has.
SHIPPED_MODELS = (CITIES, "bus", "gravity")


def shipped_runs() -> dict[str, Path]:
    root = Path(__file__).resolve().parents[2]
    installed = root / "mpec_shipped"  # In a wheel; a checkout has runs/ and data/ at its root.
    folder = (installed if installed.is_dir() else root) / "runs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
