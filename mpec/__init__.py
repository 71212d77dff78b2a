"""Estimation as optimisation: state an equilibrium once in Pyomo; solve, estimate and audit it.

The public names are listed in `__init__.pyi`. Each is imported when first used, so that the command
line starts at once.
"""

import lazy_loader

from mpec.display import Displayed as _Displayed
from mpec.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _notebook_html(result: object) -> str:
    from mpec.report.notebook import html

    return html(result)


# The results lie below the report that draws them, so they are handed its renderer from here.
_Displayed._renderer = _notebook_html
