"""pyfixest's PPML, as a check of the gravity model."""

import numpy as np
import pyfixest


def ppml(flows, covariates):
    """Estimates, and errors clustered by pair with the factor G / (G − 1) alone."""
    pairs = [str(sorted(pair)) for pair in zip(flows["exporter"], flows["importer"], strict=True)]
    fit = pyfixest.fepois(
        f"trade ~ {' + '.join(['log_distance', *covariates])} | exporter^year + importer^year",
        flows.assign(log_distance=np.log(flows["distance"]), pair=pairs),
        vcov={"CRV1": "pair"},
        ssc=pyfixest.ssc(k_adj=False),
        iwls_tol=1e-12,
    )
    return np.column_stack([fit.coef(), fit.se()])
