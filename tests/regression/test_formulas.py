"""Formulas and categories, through every workflow."""

import pickle
import zipfile

import formulaic
import numpy as np
import pandas as pd
import pytest
from commands import cli  # noqa: F401
from fitting import quiet_fit, warned

import dqlm
from dqlm import Automatic, Model, Regression, Trend
from dqlm.results.fit import results_of
from dqlm.series import as_series, levels

FORMULA = "cr(heat, df=4) + promo + lag(price, 2) + price:promo"
EFFECTS = {"none": 0.0, "radio": 3.0, "tv": 8.0}


def shop(steps=160, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({
        "heat": rng.uniform(0, 30, steps),
        "price": rng.uniform(1, 3, steps),
        "promo": rng.choice(list(EFFECTS), steps),
        "shift": rng.integers(1, 4, steps),
    }, index=pd.date_range("2020-01-05", periods=steps, freq="W", name="date"))  # fmt: skip
    frame["mean"] = 50 + (frame["heat"] - 15) ** 2 / 20 + frame["promo"].map(EFFECTS)
    frame["mean"] -= 5 * frame["price"].shift(2).fillna(2)
    return frame.assign(sales=frame["mean"] + 0.5 * rng.standard_normal(steps))


DATA = shop()
X, Y = DATA[["heat", "price", "promo", "shift"]], DATA["sales"]


def model(formula=FORMULA, trend=None):
    return Model((trend or Trend()) + Regression(formula=formula, static=True))


def medians(frame, column="value"):
    return frame[frame["quantile"] == 0.5][column].to_numpy()


@pytest.mark.parametrize(
    "formula",
    [
        "promo * price",
        "C(shift) + heat:C(shift)",
        "bs(heat, df=5) + poly(price, 3)",
        "cr(heat, df=3, constraints='center') + scale(price) + center(shift)",
        "np.log(price) + I(heat ** 2 / 100) + I(heat > 15) + {price * heat}",
        "C(promo, contr.treatment('tv')) + C(shift, levels=[3, 2, 1])",
        "(heat + price + promo) ** 2",
    ],
)
def test_columns_are_those_of_formulaic(formula):
    system = results_of(quiet_fit(model(formula), Y, X, "filter")).system
    theirs = formulaic.model_matrix(formula, X)
    assert pytest.approx(theirs.to_numpy(dtype=float)) == system.design.F


def test_a_spline_for_each_level_loses_only_the_column_that_the_level_makes_up():
    formula = "cr(heat, df=4):C(shift)"
    fit = quiet_fit(model(formula), Y, X, "filter")
    F, theirs = results_of(fit).system.design.F, formulaic.model_matrix(formula, X).to_numpy()
    assert F.shape[1] == np.linalg.matrix_rank(F) == np.linalg.matrix_rank(np.c_[F, theirs]) == 12
    assert not warned(fit, "told apart")


def test_without_a_trend_a_formula_has_its_intercept():
    fit = quiet_fit(Model(Regression(formula="promo", static=True), 0.5), Y, X)
    names = ["Intercept", "promo[T.radio]", "promo[T.tv]"]
    assert list(fit.coefficients()["coefficient"].unique()) == names


@pytest.mark.parametrize("trend", [Trend(), Automatic()], ids=repr)
def test_a_forecast_keeps_the_knots_and_the_lags(trend):
    fit = quiet_fit(model(trend=trend), Y[:150], X[:150])
    assert medians(fit.forecast(10, X[150:]).to_frame()) == pytest.approx(
        DATA["mean"][150:], abs=1.5
    )
    projected = medians(fit.project(10, X[150:]).to_frame(), "estimate")
    assert projected == pytest.approx(DATA["mean"][150:], abs=1.5)
    assert FORMULA in repr(fit.model)
    assert "2 excluded" in fit.summary()


def test_a_lagged_column_needs_only_the_future_that_is_read():
    fit = quiet_fit(model("lag(price, 2)"), Y[:150], X[:150])
    whole = fit.forecast(3, X[150:]).to_frame()
    pd.testing.assert_frame_equal(fit.forecast(2).to_frame(), whole[:6])
    pd.testing.assert_frame_equal(fit.forecast(3, X[150:151]).to_frame(), whole)
    with pytest.raises(dqlm.InputError, match="Future values of 'price'"):
        fit.forecast(3)


@pytest.mark.parametrize("trend", [Trend(), Automatic()], ids=repr)
def test_a_saved_tracker_takes_a_row_at_a_time(trend, tmp_path):
    fit = quiet_fit(model(FORMULA + " + poly(shift, 2)", trend), Y[:150], X[:150])
    at_once, rows = dqlm.Tracker.from_fit(fit).update(Y[150:156], X[150:156]), []
    fit.save(tmp_path / "fit")
    dqlm.Tracker.from_fit(dqlm.Fit.load(tmp_path / "fit")).save(tmp_path / "state")
    for n in range(150, 156):
        tracker = dqlm.Tracker.load(tmp_path / "state")
        rows.append(tracker.update(Y[n : n + 1], X[n : n + 1]))
        tracker.save(tmp_path / "state")
    pd.testing.assert_frame_equal(pd.concat(rows, ignore_index=True), at_once)
    assert medians(at_once, "one_step") == pytest.approx(DATA["mean"][150:156], abs=1.5)


def test_a_backtest_learns_the_formula_from_each_origins_past():
    frame = dqlm.backtest(model(), Y, X, horizon=2, origins=6, baselines=False).to_frame()
    rows = frame[frame["quantile"] == 0.5]
    assert rows["value"].to_numpy() == pytest.approx(DATA["mean"][rows["time"]], abs=1.5)


@pytest.mark.parametrize("dtype", [object, "str", "category"])
def test_a_text_column_is_a_category(dtype):
    noise = DATA["sales"] - DATA["mean"]
    fit = quiet_fit(Model(), DATA["promo"].map(EFFECTS) + noise, X[["promo"]].astype(dtype))
    last = fit.coefficients().query("quantile == 0.5").tail(2).set_index("coefficient")["estimate"]
    assert last.to_dict() == pytest.approx({"promo[T.radio]": 3, "promo[T.tv]": 8}, abs=0.4)
    ahead = fit.forecast(
        2, {"day": ["2023-02-05", "2023-01-29"], "promo": ["none", "tv"]}
    ).to_frame()
    assert medians(ahead) == pytest.approx([8, 0], abs=0.5)
    with pytest.raises(
        dqlm.InputError, match=r"promo is 'web' at 2023-01-29, a level that the fit"
    ):
        fit.forecast(1, {"promo": ["web"]})


def test_a_gap_in_a_category_or_a_lag_leaves_its_step_out():
    holed = X.assign(promo=X["promo"].mask(X.index == X.index[9]), shift=X["shift"] * 1.0)
    holed.iloc[20, 3] = np.nan
    fit = quiet_fit(model("promo + lag(C(shift))"), Y, holed, warns="is missing at 1 step")
    assert np.flatnonzero(np.isnan(results_of(fit).response.values)).tolist() == [0, 9, 20, 21]
    assert fit.coefficients()["coefficient"].nunique() == 4


def test_dates_and_labels_are_not_categories_and_notes_are_warned_of():
    days = DATA.index.strftime("%Y-%m-01")
    extra = {"price": X["price"].to_numpy(), "month": days, "shop": ["A"] * 160}
    notes = {"note": [f"row {n}" for n in range(160)]}
    fit = quiet_fit(Model(), Y.to_numpy(), extra | notes, warns="'note'.*not used")
    assert fit.coefficients()["coefficient"].unique().tolist() == ["price"]
    assert [w for w in fit.warnings if "not used" in w] == [fit.warnings[0]]


def test_text_where_a_number_is_needed_is_refused():
    fit = quiet_fit(Model(Trend() + Regression("price")), Y, X)
    with pytest.raises(dqlm.InputError, match=r"'price' holds 'low' at .*not a number"):
        fit.forecast(1, {"price": ["low"]})
    for wrong in model("log(promo)"), Model(exposure="promo"), Model(dqlm.Transfer("promo", 0.5)):
        with pytest.raises(dqlm.InputError, match="number"):
            wrong.fit(Y, X)
    with pytest.raises(dqlm.InputError, match=r"log\(price - 2\) is not a finite number at 2020"):
        model("log(price - 2)").fit(Y, X)


@pytest.mark.parametrize(
    "formula",
    ["print(price)", "price.sum()", "I([p for p in price])", "np.load(price)", "lag(price, -1)",
     "sales ~ price", "price +", "", "1", "bs(price, df=len(price))", "price | heat", "I(2)"],
)  # fmt: skip
def test_a_formula_has_only_the_allowed_calls(formula):
    with pytest.raises(dqlm.InputError, match="formula"):
        Regression(formula=formula)


def test_a_formula_in_a_saved_file_is_not_run(tmp_path, capsys):
    fit = quiet_fit(model("sqrt(price)"), Y, X)
    object.__setattr__(list(results_of(fit).asked.components)[1], "formula", "print('ran')")
    fit.save(tmp_path / "fit")
    assert zipfile.is_zipfile(tmp_path / "fit")
    with pytest.raises(dqlm.InputError):
        dqlm.Fit.load(tmp_path / "fit")
    assert not capsys.readouterr().out


def test_a_table_gives_its_categories_back_as_text():
    table = dqlm.read(DATA.reset_index(), value="sales", regressors="promo")
    assert table.to_frame()["promo"].tolist() == DATA["promo"].tolist()


def test_levels_travel_with_a_pickled_series(monkeypatch):
    sent = pickle.dumps(as_series(Y, X))
    monkeypatch.setattr(levels, "_TEXTS", {})
    assert sorted(levels.texts(pickle.loads(sent).columns["promo"])) == list(EFFECTS)


def test_the_commands_read_categories_and_formulas_for_a_panel(cli):  # noqa: F811
    frames = {name: shop(seed=n) for n, name in enumerate("ab")}
    whole = pd.concat(frames, names=["id"]).rename(columns={"heat": "air heat"}).reset_index()
    ahead = whole["date"] > DATA.index[156]
    whole.assign(sales=whole["sales"].mask(ahead)).to_csv("shops.csv", index=False)
    formula = FORMULA.replace("heat", "`air heat`")
    options = f"shops.csv --id id --value sales --trend 1 --static --formula '{formula}'"
    outcome = cli(f"forecast {options} --horizon 3")
    assert "'promo' read as a category: 'none', 'radio'" in outcome.err
    assert medians(outcome.frame) == pytest.approx(whole["mean"][ahead], abs=1.5)
    names = cli(f"fit {options} --table contrast").frame["coefficient"]
    assert {"promo[T.tv]", "lag(price, 2)", "price:promo[radio]"} <= set(names)
    assert cli(f"track {options} --state state.dqlm").code == 0
    whole.to_csv("shops.csv", index=False)
    later = cli(f"track {options} --state state.dqlm").frame
    assert medians(later, "one_step") == pytest.approx(whole["mean"][ahead], abs=1.5)
