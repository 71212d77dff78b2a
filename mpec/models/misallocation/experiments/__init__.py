"""The paper's experiments. Each is a function of the economy, the paper's figures and a `Lab`."""

from mpec.models.misallocation.experiments import covariates, migration, robustness, wedges

EXPERIMENTS = {
    "less-dispersion": wedges.less_dispersion,
    "less-correlation": wedges.less_correlation,
    "smaller-means": wedges.smaller_means,
    "no-wedges": wedges.no_wedges,
    "migration": migration.with_and_without,
    "cheaper-migration": migration.cheaper,
    "robustness": robustness.robustness,
    "covariates": covariates.covariates,
}
