"""Chronos-2 as an expert, and StatsForecast's cross-validation as input, on the real things."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import dqlm
from dqlm.forecasting.outside import pretrained

GAS = dqlm.datasets.uk_gas()


def test_chronos_answers_as_its_own_library_does():
    chronos = pytest.importorskip("chronos")
    pipeline = chronos.Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    y, levels = GAS.to_numpy().copy(), [0.01, 0.1, 0.5, 0.95]
    y[40:43] = np.nan
    expected = pipeline.predict_quantiles([y], prediction_length=5, quantile_levels=levels)[0]
    found = pretrained.forecast("chronos-2", y, 5, np.array(levels))
    np.testing.assert_allclose(found, expected[0][0].numpy(), rtol=1e-5)


def test_chronos_joins_a_forecast_by_name_by_folder_and_from_a_saved_fit(tmp_path):
    pytest.importorskip("chronos")
    from huggingface_hub import hf_hub_download

    fit = dqlm.Model(dqlm.Automatic(experts=["chronos-2"])).fit(GAS[:-4])
    forecast = fit.forecast(4)
    assert forecast.weights().query("expert == 'chronos-2'").weight.between(0.02, 0.98).all()
    errors = forecast.to_wide()["q0.5"].to_numpy() / GAS[-4:].to_numpy() - 1
    assert abs(errors).mean() < 0.15  # The quarters differ by a factor of three.

    fit.save(tmp_path / "fit")
    (folder := tmp_path / "model").mkdir()
    for name in "config.json", "model.safetensors":
        (folder / name).symlink_to(hf_hub_download("amazon/chronos-2", name))
    local = dqlm.Model(dqlm.Automatic(experts=[folder])).fit(GAS[:-4])
    for other in dqlm.Fit.load(tmp_path / "fit"), local:
        pd.testing.assert_frame_equal(other.forecast(4).to_frame(), forecast.to_frame())
    with pytest.raises(dqlm.InputError, match="cannot be loaded"):
        dqlm.Model(dqlm.Automatic(experts=[tmp_path])).fit(GAS).forecast(1)


def test_a_forecast_without_it_never_imports_torch():
    pytest.importorskip("chronos")
    code = "import dqlm, sys; dqlm.Model().fit([1, 3]).forecast(1); exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_statsforecasts_cross_validation_is_combined():
    statsforecast = pytest.importorskip("statsforecast")
    from statsforecast.models import Naive, SeasonalNaive

    table = pd.DataFrame({"unique_id": "gas", "ds": GAS.index.to_timestamp(), "y": GAS.to_numpy()})
    host = statsforecast.StatsForecast([Naive(), SeasonalNaive(4)], freq="QS")
    frame = host.cross_validation(df=table, h=2, n_windows=30, level=[80])
    result = dqlm.combine(frame)
    assert (result.models, result.quantiles) == (("Naive", "SeasonalNaive"), (0.1, 0.5, 0.9))
    assert result.scores().set_index("model").relative["Naive"] > 3
    assert result.weights().weight.iloc[-1] > 0.9
