"""Each model option means what its counterpart in Python means."""

import re
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from fitting import expecting

import dqlm
from dqlm import Automatic, Model, Regression, Seasonal, Trend
from dqlm.cli.modelling import EngineOptions, ModelOptions

LEVEL = Trend()
SAMPLER = {"method": "mcmc", "draws": 20, "warmup": 5, "chains": 2, "thin": 2, "seed": 3}
WIDE = dqlm.InverseGamma(1, 2)
MODELS = {
    "": Model(Automatic()),
    "--quantiles 0.75,0.25": Model(Automatic(), [0.25, 0.75]),
    "--trend 1 --quantiles hub": Model(LEVEL, dqlm.HUB_QUANTILES),
    "--trend 2": Model(Trend(2)),
    "--damping 0.9": Model(Trend(2, 0.9)),
    "--season 12:2 --season 3": Model(LEVEL + Seasonal(12, 2) + Seasonal(3)),
    "--trend 0 --season 4:dummy": Model(Seasonal(4, form="dummy")),
    "--trend 1 --autoregressive -0.5": Model(LEVEL + dqlm.Autoregressive(-0.5)),
    "--period 3,12": Model(Automatic([3, 12])),
    "--regressor rain": Model(Automatic() + Regression("rain")),
    "--trend 1 --regressor rain --static": Model(LEVEL + Regression("rain", static=True)),
    "--trend 1 --formula 'cr(rain, df=3) + lag(people)'": Model(
        LEVEL + Regression(formula="cr(rain, df=3) + lag(people)")
    ),
    "--trend 1 --regressor rain --shrinkage horseshoe": Model(
        LEVEL + Regression("rain", shrinkage="horseshoe")
    ),
    "--trend 1 --holidays 2016-03-27,2017-04-16": Model(
        LEVEL + dqlm.Holidays(["2016-03-27", "2017-04-16"])
    ),
    "--trend 1 --likelihood exal": Model(LEVEL, likelihood="exal"),
    "--trend 1 --transfer rain:0.7": Model(LEVEL + dqlm.Transfer("rain", 0.7)),
    "--trend 1 --transfer rain": Model(LEVEL + dqlm.Transfer("rain")),
    "--trend 1 --autoregressive learn:2": Model(LEVEL + dqlm.Autoregressive(order=2)),
    "--trend 1 --autoregressive 0.5,0.2": Model(LEVEL + dqlm.Autoregressive([0.5, 0.2])),
    "--trend 1 --step-at 2016-03": Model(LEVEL + dqlm.Step("2016-03")),
    "--trend 1 --pulse-at 2016-03=-4": Model(LEVEL + dqlm.Pulse("2016-03", -4)),
    "--trend 1 --shock-at 2016-03=9": Model(LEVEL + dqlm.Shock("2016-03", 9)),
    "--trend 1 --transform log": Model(LEVEL, transform="log"),
    "--trend 1 --transform -0.5,1": Model(LEVEL, transform=dqlm.BoxCox(-0.5, 1)),
    "--trend 2 --evolution 1,0.1": Model(Trend(2), evolution=[1, 0.1]),
    "--trend 1 --evolution discount:0.9": Model(LEVEL, evolution=dqlm.Discount(0.9)),
    "--trend 1 --scale 2": Model(LEVEL, scale=2),
    "--trend 1 --scale inverse-gamma:1,2": Model(LEVEL, scale=WIDE),
    "--trend 1 --initial -3,100": Model(LEVEL, initial=dqlm.Normal(-3, 100)),
    "--trend 1 --separate": Model(LEVEL, joint=False),
    "--trend 1 --joint --scale 2": Model(LEVEL, joint=True, scale=2),
    "--trend 1 --joint": Model(LEVEL, joint=True),
    "--trend 1 --family poisson --exposure people": Model(
        LEVEL, family="poisson", exposure="people"
    ),
    "--trend 1 --censored full": Model(LEVEL, censored="full"),
    "--past-regressor rain": Model(Automatic(), past_regressors="rain"),
    "--trend 1 --counts": Model(LEVEL, counts=True),
    "--trend 1 --no-counts": Model(LEVEL, counts=False),
    "--trend 1 --lower -1 --upper 99": Model(LEVEL, bounds=(-1, 99)),
    "--trend 1 --exposure people --per 1000": Model(LEVEL, exposure="people", per=1000),
    "--trend 1 --exclude 2015-04 --exclude 2016..2016-06": Model(
        LEVEL, exclude=["2015-04", ("2016", "2016-06")]
    ),
}
SAMPLED = {
    "--scale discounted:0.9": {"scale": dqlm.DiscountedScale(0.9)},
    "--evolution half-cauchy:2 --evolution-df 3": {
        "evolution": dqlm.HalfCauchy(2),
        "evolution_df": 3,
    },
    "--evolution inverse-wishart:3,1": {"evolution": dqlm.InverseWishart(3, 1)},
    "--evolution per-sweep:0.9": {"evolution": dqlm.Discount(0.9, per_sweep=True)},
}
SAMPLER_WORDS = " ".join(f"--{name} {value}" for name, value in SAMPLER.items()) + " --threads 1"


@pytest.fixture
def data(tmp_path):
    rng, months = np.random.default_rng(5), pd.date_range("2015", periods=40, freq="MS", name="ds")
    columns = {"y": rng.poisson(20, 40), "rain": rng.random(40), "people": 500 + np.arange(40)}
    frame = pd.DataFrame(columns, months).assign(full=lambda f: 1 * (f["rain"] > 0.8))
    frame.to_csv(tmp_path / "data.csv")
    return frame


def assert_same_fit(result, model, data, **options):
    """The command and Python give the same numbers, and the same warnings."""
    told = re.findall(r"^warning: (.*)", result.err, re.MULTILINE)
    with expecting("." if told else None):
        fit = model.fit(data["y"], data[["rain", "people", "full"]], **options)
    assert told == list(fit.warnings)
    names = ["quantile", "observed", "estimate", "lower", "upper", "one_step"]
    np.testing.assert_allclose(result.frame[names], fit.to_frame()[names], rtol=1e-6)


@pytest.mark.parametrize("words", MODELS)
def test_an_option_fits_the_model_that_python_states(cli, data, words):
    assert_same_fit(cli(f"fit data.csv {words}"), MODELS[words], data)


@pytest.mark.parametrize("words", SAMPLED)
def test_the_sampler_takes_its_priors_and_settings(cli, data, words):
    result = cli(f"fit data.csv --trend 1 --quantiles 0.25 {words} {SAMPLER_WORDS}")
    assert_same_fit(result, Model(LEVEL, 0.25, **SAMPLED[words]), data, **SAMPLER)


@pytest.mark.parametrize("method", ["ep", "filter", "bayes-linear"])
def test_each_method_forecasts_as_in_python(cli, data, method):
    expected = Model(LEVEL).fit(data["y"], method=method).forecast(3).to_frame()
    frame = cli(f"forecast data.csv --trend 1 --horizon 3 --method {method}").frame
    np.testing.assert_allclose(frame["value"], expected["value"])


def test_no_option_is_left_untested():
    used = set(re.findall(r"--([a-z-]+)", " ".join([*MODELS, *SAMPLED, SAMPLER_WORDS])))
    used.add("expert")  # It needs a pretrained model: see tests/combining/test_outside_experts.py.
    assert {f.name.replace("_", "-") for f in fields(ModelOptions) + fields(EngineOptions)} <= used


@pytest.mark.parametrize(
    ("words", "clue"),
    [
        ("--quantiles 95", "write 0.95"),
        ("--quantiles low", "--quantiles"),
        ("--trend 0", "empty"),
        ("--trend -1", "order"),
        ("--trend 0 --damping 0.9 --season 12", "--trend 2"),
        ("--season year", "--season"),
        ("--season 12:²", "--season"),
        ("--regressor snow", "'snow'"),
        ("--static", "--regressor"),
        ("--transfer :0.5", "COLUMN:DECAY"),
        ("--transfer rain:0,7", "one number"),
        ("--step-at someday", "someday"),
        ("--transform cube", "cube"),
        ("--transform 1,2,3", "POWER"),
        ("--evolution discount:2", "at most 1"),
        ("--evolution slow", "discount:FACTOR"),
        ("--scale 1,2", "scale"),
        ("--initial 3", "MEAN,VARIANCE"),
        ("--lower 5 --upper 1", "lower bound"),
        ("--per 100", "exposure"),
        ("--exclude 2016..2015", "before it starts"),
        ("--draws 5", "mcmc"),
        ("--threads 0", "threads"),
        ("--seed -1", "seed"),
        ("--method magic", "--method"),
        ("--table jumps", "--evolution-df"),
        ("--no-such-option", "--no-such-option"),
    ],
)
def test_a_bad_option_exits_2_and_says_why(cli, data, words, clue):
    code, out, err = cli(f"fit data.csv {words}")
    assert (code, out) == (2, "")
    assert clue in err.partition("error: ")[2]
