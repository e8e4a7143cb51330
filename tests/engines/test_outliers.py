"""The outlier rule."""

import numpy as np
import pytest

from dqlm.engines.outliers import find_outliers
from dqlm.settings import Settings


@pytest.mark.parametrize(
    ("raised", "found"),
    [([], []), ([0, 50, 199], [0, 50, 199]), ([50, 51], [50, 51]), ([50, 51, 52], [])],
    ids=["none", "lone", "a pair", "a run"],
)
def test_lone_large_residuals_are_outliers(raised, found):
    residuals = np.random.default_rng(0).standard_normal(200)
    residuals[raised] += 40
    residuals[[7, 49]] = np.nan
    assert np.flatnonzero(find_outliers(residuals, Settings())).tolist() == found
    assert not find_outliers(residuals, Settings(outlier_limit=np.inf)).any()


def test_frequent_spikes_are_the_noises_own_tail():
    residuals = np.random.default_rng(0).standard_normal(200) + 40 * (np.arange(200) % 15 == 0)
    assert not find_outliers(residuals, Settings()).any()
