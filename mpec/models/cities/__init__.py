"""Ma and Tang's model of trade, firm entry and migration between cities.

`economy` has its data and parameters, `equations` its equilibrium, and `model` joins them, with the
moments. `study` builds it from a run, and `starts` scales its starting values to the data.
`predictions` are for likelihood tables, and `micro` for surveys. `experiments` are the paper's
counterfactuals, and `evidence` compares it with other data.
"""

from mpec.models.cities.economy import Economy, World
from mpec.models.cities.model import outcomes
from mpec.models.cities.starts import starting_values
from mpec.models.cities.study import build

__all__ = ["Economy", "World", "build", "outcomes", "starting_values"]
