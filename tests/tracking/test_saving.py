"""Saved files come back whole, or fail clearly."""

import dataclasses
import datetime
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_files
from fitting import expecting, quiet_fit
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import dqlm
from dqlm import Fit, InputError, Model, Tracker, Trend
from dqlm.storage.archive import StateStore, locked
from dqlm.storage.records import pack
from dqlm.storage.schema import BY_NAME

FORMAT_1 = Path(__file__).parent / "format1"
with zipfile.ZipFile(Path(__file__).parent / "format2.zip") as files:
    RELEASED = [*json.loads(files.read("expected.json"))]
with zipfile.ZipFile(Path(__file__).parent / "format3.zip") as files:
    NEW_IN_3 = [name for name in json.loads(files.read("expected.json")) if name not in RELEASED]
MONTHS = pd.period_range("2015-01", periods=66, freq="M")
RNG = np.random.default_rng(5)
X = pd.DataFrame({"x": RNG.normal(size=66), "z": RNG.random(66)}, MONTHS)
Y = pd.Series(20 + RNG.normal(size=60).cumsum() + RNG.normal(size=60), MONTHS[:60])
SAMPLER = {"method": "mcmc", "draws": 20, "warmup": 10, "warns": "not have converged|collapsed"}
EVERYTHING = (
    Trend(2, 0.9, evolution=dqlm.Discount(0.95))
    + dqlm.Seasonal(4, form="dummy", evolution=dqlm.InverseWishart(3, 0.1))
    + dqlm.Autoregressive(0.5)
    + dqlm.Regression("x", static=True)
    + dqlm.Transfer("z", 0.5)
    + dqlm.Custom(np.cos(np.arange(66.0))[:, None], [[1.0]], name="own")
    + dqlm.Step(MONTHS[20], dqlm.Normal(0, 4))
    + dqlm.Pulse(datetime.date(2017, 3, 1))
    + dqlm.Shock(pd.Timestamp("2018-01-01"))
)
HEAVY = Model(
    Trend(), evolution=dqlm.HalfCauchy(2), evolution_df=3, scale=dqlm.DiscountedScale(0.9)
)
FITS = {
    "automatic": (Model(), {}),
    "everything": (
        Model(EVERYTHING, transform=dqlm.BoxCox(0.5), exclude=["2016-02"]),
        {"warns": "collapsed"},
    ),
    "filter": (
        Model(Trend(), joint=False, bounds=(0, None)),
        {"method": "filter", "warns": "collapsed"},
    ),
    "bayes-linear": (Model(Trend()), {"method": "bayes-linear"}),
    "joint sampler": (Model(Trend()), SAMPLER),
    "student-t": (HEAVY, SAMPLER),
}


@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_gives_the_same_results(name, tmp_path, monkeypatch):
    model, engine = FITS[name]
    fit = quiet_fit(model, Y, X, **engine)
    fit.save(tmp_path / "fit")
    monkeypatch.setattr("dqlm.model.infer", None)
    loaded = Fit.load(tmp_path / "fit")
    for table in "to_frame", "components", "coefficients", "parameters", "calibration":
        assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)(), rtol=1e-12)
    for ahead in "forecast", "project":
        frames = (getattr(each, ahead)(6).to_frame() for each in (loaded, fit))
        assert_frame_equal(*frames, rtol=1e-12)
    assert_frame_equal(loaded.interquantile(0.1, 0.9), fit.interquantile(0.1, 0.9), rtol=1e-12)
    for of in ("scale", "W") if name == "bayes-linear" else ("state", "scale", "W"):
        assert_array_equal(*(each.draws(0.9, of, count=5, seed=1) for each in (loaded, fit)))
    assert str(loaded.summary()) == str(fit.summary())
    assert isinstance(loaded.model, Model)


def test_the_format_covers_every_field():
    """A new field has to be given a saved name, or be listed here as not in its class's record."""
    not_needed = {"fit": {"kept_forecaster"}, "engine": {"smooth"}, "automatic-model": {"held"}}
    not_needed["series"] = {"last_rows", "starts_midway"}
    for name, kind in BY_NAME.items():
        own = getattr(kind.cls, "_fields", None) or [f.name for f in dataclasses.fields(kind.cls)]
        assert set(own) - not_needed.get(name, set()) == set(kind.fields.values()), name


def results_of_format_1():
    tracker, fit = Tracker.load(FORMAT_1 / "tracker.dqlm"), Fit.load(FORMAT_1 / "fit.dqlm")
    panel = dqlm.PanelTracker.load(FORMAT_1 / "panel.dqlm")
    automatic = dqlm.PanelTracker.load(FORMAT_1 / "automatic.dqlm")
    return {
        "sparse": automatic["sparse"].forecast(1, quantiles=[0.8, 0.9, 0.99]).to_frame().value,
        "reverting": automatic["long"].forecast(100).to_frame().value[-3:],
        "update": tracker.update([24.0, np.nan, 21.5], {"x": [0.5, 0.1, -1.0]}).one_step,
        "forecast": tracker.forecast(2, {"x": [0.0, 1.0]}).to_frame().value,
        "estimate": fit.to_frame().estimate[-6:],
        "draws": fit.draws(0.9)[:, -1, -1],
        "fit forecast": fit.forecast(2).to_frame().value,
        "smoothed": Fit.load(FORMAT_1 / "smoothed.dqlm").components().estimate[-9:],
        "panel": panel.forecast(1).to_frame().value,
    }


def test_format_1_still_opens_and_means_the_same(tmp_path):
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    for name, found in results_of_format_1().items():
        # What was stored is exact. A forecast from it may improve.
        loose = name in ("update", "reverting", "forecast", "fit forecast", "panel")
        tolerance = {"atol": 1} if name == "sparse" else {"rtol": 0.1 if loose else 1e-7}
        assert_allclose(found, expected[name], **tolerance, err_msg=name)
    (tmp_path / "state").write_bytes((FORMAT_1 / "monitor.dqlm").read_bytes())
    alerts = dqlm.monitor([90.0], state=tmp_path / "state")  # It was saved after one breach.
    assert alerts.to_frame().kind[0] == "above"
    assert_allclose(alerts.steps().threshold, expected["threshold"], rtol=1e-7)


def test_format_1_keeps_its_usual_range_and_its_checksums(tmp_path):
    expected, state = json.loads((FORMAT_1 / "expected.json").read_text()), tmp_path / "state"
    state.write_bytes((FORMAT_1 / "usual.dqlm").read_bytes())
    oldest = pd.Series([96.8, 94.2, 96.4, 101.2], pd.date_range("2010-01-03", periods=4, freq="W"))
    dqlm.monitor(oldest, state=state)
    with pytest.raises(dqlm.InputError, match="revised or late"):
        dqlm.monitor(oldest + 0.1, state=state)
    alerts = dqlm.monitor([90.0, 95.0], state=state)
    assert_allclose(alerts.steps().usual_threshold, expected["usual threshold"], rtol=1e-7)
    assert alerts.false_alarm_rate == pytest.approx(expected["false alarm rate"])


def opened(format, name, folder):
    """What a released file gives today, and what it gave then."""
    with zipfile.ZipFile(Path(__file__).parent / f"format{format}.zip") as files:
        found = released_files.results(Path(files.extract(name, folder / str(format))))
        return found, json.loads(files.read("expected.json"))[name]


@pytest.mark.parametrize("name", RELEASED)
def test_formats_2_and_3_still_open_and_mean_the_same(name, tmp_path):
    """Both hold the same data, so an automatic model that was migrated is today's."""
    (second, then), (third, now) = (opened(format, name, tmp_path) for format in (2, 3))
    assert_allclose(second["stored"], then["stored"], rtol=1e-7)
    assert_allclose(third["stored"], now["stored"], rtol=1e-7)
    assert_allclose(third["found"], now["found"], atol=0.5)  # Half of the noise's sd
    if name.startswith("monitor"):  # Its thresholds have not followed the open alert of 30.
        assert_allclose(second["found"], then["found"], atol=6)
    elif name.startswith("fit") and name != "fit-automatic":  # It forecasts from its posterior.
        assert_allclose(second["found"], then["found"], atol=0.01)
    else:
        assert_allclose(second["found"], third["found"], atol=0.5)


@pytest.mark.parametrize("name", NEW_IN_3)
def test_what_came_with_format_3_still_opens_and_means_the_same(name, tmp_path):
    with expecting("new: It has no values yet" if name == "panel-planning" else None):
        found, then = opened(3, name, tmp_path)
    assert_allclose(found["stored"], then["stored"], rtol=1e-7)
    assert_allclose(found["found"], then["found"], atol=0.5)


@pytest.fixture
def saved(tmp_path):
    Tracker.from_fit(Model(Trend()).fit(Y)).save(tmp_path / "state")
    return tmp_path / "state"


def test_a_file_is_json_and_numbers_only(saved):
    with zipfile.ZipFile(saved) as archive:
        assert archive.namelist() == ["dqlm.json", "shared.json", "shared.bin", "0.json", "0.bin"]
        assert json.loads(archive.read("dqlm.json"))["format"] == 3
        assert json.loads(archive.read("0.json"))["type"] == "tracker"
        assert b"dqlm." not in archive.read("0.json")


def test_damage_is_an_error_or_harmless(saved):
    whole, expected = saved.read_bytes(), Tracker.load(saved).forecast(2).to_frame()
    flips = (whole[:n] + bytes([whole[n] ^ 4]) + whole[n + 1 :] for n in range(0, len(whole), 41))
    refused = 0
    for damaged in (b"", b"time,y\n", whole[:-30], whole[:500], *flips):
        saved.write_bytes(damaged)
        try:
            tracker = Tracker.load(saved)
        except InputError as error:
            refused += "is damaged" in str(error)
        else:
            assert_frame_equal(tracker.forecast(2).to_frame(), expected)
    assert refused > 0.7 * len(whole) / 41


def test_a_newer_or_other_file_says_so(saved, tmp_path):
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("dqlm.json", '{"format": 4, "written_by": "dqlm 9.0"}')
    with pytest.raises(InputError, match=r"format 4, from dqlm 9\.0.*Upgrade"):
        Tracker.load(tmp_path / "newer")
    with pytest.raises(InputError, match=r"holds a tracker, not a fit. Use dqlm\.Tracker\.load"):
        Fit.load(saved)
    with pytest.raises(InputError, match="Cannot read"):
        Tracker.load(tmp_path / "absent")


def test_a_second_writer_is_refused(saved):
    first, second = Tracker.load(saved), Tracker.load(saved)
    with locked(saved), pytest.raises(InputError, match="in use by another writer"):
        first.save(saved)
    for value in 20.0, 21.0:
        first.update(value)
        first.save(saved)
    with pytest.raises(InputError, match="Another writer has changed"):
        second.save(saved)
    assert Tracker.load(saved).time == MONTHS[61]


def test_a_failed_write_keeps_the_old_file(saved, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    tracker, before = Tracker.load(saved), saved.read_bytes()
    tracker.update(20.0)
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="No space left"):
        tracker.save(saved)
    assert saved.read_bytes() == before


def test_a_copy_elsewhere_does_not_excuse_undoing_another_writer(saved, tmp_path):
    first, second = Tracker.load(saved), Tracker.load(saved)
    first.update(20.0)
    first.save(saved)
    second.save(tmp_path / "backup")
    with pytest.raises(InputError, match="Another writer has changed"):
        second.save(saved)
    assert Tracker.load(saved).time == MONTHS[60]


def test_states_that_spill_to_disk_keep_their_order_and_bytes(monkeypatch):
    monkeypatch.setattr("dqlm.storage.archive._CACHE_KIB", 64)
    store, rng = StateStore("panel tracker", {}), np.random.default_rng(0)
    for _ in range(3):  # Each state is replaced by a larger or a smaller one.
        states = {f"s{n}": rng.random(rng.integers(1, 3000)) for n in range(100, 0, -1)}
        for id, state in states.items():
            store.put(id, pack(state))
    assert list(store) == list(states)
    assert all(np.array_equal(store[id], state) for id, state in states.items())
