"""Section 4 of the paper, as named experiments. `docs/china-experiments.md` describes each."""

from mpec.models.cities.experiments.barriers import barriers, city_size, city_size_sweep
from mpec.models.cities.experiments.fit import untargeted_fit
from mpec.models.cities.experiments.instrument import migration_iv
from mpec.models.cities.experiments.migration import migration_without_trade, no_migration
from mpec.models.cities.experiments.trade import internal_trade, international_trade

# Each is a function of an `Economy` and a `Lab`.
EXPERIMENTS = {
    "no-migration": no_migration,
    "migration-without-trade": migration_without_trade,
    "barriers": barriers,
    "city-size": city_size,
    "city-size-sweep": city_size_sweep,
    "internal-trade": internal_trade,
    "international-trade": international_trade,
    "migration-iv": migration_iv,
    "untargeted-fit": untargeted_fit,
}
