import numpy as np
import pandas as pd
import pytest
from commands import cli  # noqa: F401 (a fixture)
from fitting import quiet_fit

import dqlm


@pytest.fixture(scope="session")
def gas():
    model = dqlm.Model(dqlm.Trend(2) + dqlm.Seasonal(4), transform="log")
    return model.fit(dqlm.datasets.uk_gas())


@pytest.fixture(scope="session")
def sampled():
    model = dqlm.Model(dqlm.Trend(1), [0.25, 0.5], evolution=dqlm.HalfCauchy(25), evolution_df=2.5)
    settings = {"method": "mcmc", "draws": 60, "warmup": 30, "chains": 2, "seed": 1}
    return quiet_fit(model, dqlm.datasets.nile(), warns="may not have converged", **settings)


@pytest.fixture(scope="session")
def cases():
    """Monthly cases that fall 5% a year, and peak every July."""
    months = pd.date_range("2008-01", periods=180, freq="MS")
    mean = 9000 * 0.95 ** (np.arange(180) / 12) * (1 + 0.2 * np.cos((months.month - 7) * np.pi / 6))
    return pd.Series(np.random.default_rng(1).poisson(mean), months, name="cases")
