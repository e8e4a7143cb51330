import numpy as np
import pytest

import dqlm


def test_many_more_states_than_values_are_warned_of():
    model = dqlm.Model(dqlm.Trend() + dqlm.Seasonal(105, form="dummy"), quantiles=0.5)
    with pytest.warns(dqlm.FitWarning, match="states but only 12 values"):
        model.fit(np.random.default_rng(0).normal(size=12))
