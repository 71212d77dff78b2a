"""Pyomo's bridge to the AMPL Solver Library, which its wheel holds only as source."""

import shutil
import subprocess
from importlib.metadata import distribution
from pathlib import Path

from platformdirs import user_cache_path

HEADERS = Path("/usr/include/ampl-netlib-solvers")


def missing() -> str:
    """Why the bridge cannot be built. Empty if it can."""
    if not (HEADERS / "asl.h").exists():
        return "it needs ASL, from Debian's package libamplsolver-dev"
    return "" if shutil.which("g++") else "it needs g++, to compile Pyomo's bridge to ASL"


def built() -> Path:
    """The library, which is compiled once into the user's cache."""
    pyomo = distribution("pyomo")
    library = user_cache_path("mpec-benchmarks") / f"libpynumero_ASL-{pyomo.version}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        source = pyomo.locate_file("pyomo/contrib/pynumero/src/AmplInterface.cpp")
        unfinished = library.with_suffix(".part")
        flags = ["-O3", "-shared", "-fPIC", f"-I{HEADERS}", "-o", unfinished]
        subprocess.run(["g++", *flags, str(source), "-lamplsolver"], check=True)
        unfinished.replace(library)
    return library
