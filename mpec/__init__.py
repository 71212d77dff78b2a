"""Estimation as optimisation: state an equilibrium once in Pyomo; solve, estimate and audit it.

The public names are listed in `__init__.pyi`. Each is imported when first used, so that the command
line starts at once.
"""

import ast
from pathlib import Path

import lazy_loader

from mpec.display import Displayed as _Displayed
from mpec.version import __version__ as __version__

_names: dict[str, list[str]] = {}
for _line in ast.parse(Path(f"{__file__}i").read_text()).body:
    if isinstance(_line, ast.ImportFrom):
        _module = _line.module.removeprefix("mpec.")
        _names.setdefault(_module, []).extend(each.name for each in _line.names)
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_names)


def _notebook_html(result: object) -> str:
    from mpec.report.notebook import html

    return html(result)


_Displayed._renderer = _notebook_html
