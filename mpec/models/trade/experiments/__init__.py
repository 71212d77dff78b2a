"""The trade model's named experiments. Each takes the calibration, its model and a `Lab`."""

from mpec.models.trade.experiments.accounting import accounting
from mpec.models.trade.experiments.frictions import migration_costs, trade_costs
from mpec.models.trade.experiments.tariffs import tariffs

EXPERIMENTS = {
    "tariffs": tariffs,
    "trade-costs": trade_costs,
    "migration-costs": migration_costs,
    "accounting": accounting,
}
