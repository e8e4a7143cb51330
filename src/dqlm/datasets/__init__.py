"""The two classic series that the paper analyses, shipped inside the package."""

from pathlib import Path

import pandas as pd

__all__ = ["nile", "uk_gas"]

# For the command line, which reads these as it would a user's file. Not public.
FILES = {
    "nile": Path(__file__).with_name("nile.csv"),
    "uk-gas": Path(__file__).with_name("uk_gas.csv"),
}


def nile() -> "pd.Series[float]":
    """Annual flow of the Nile at Aswan, 1871 to 1970, in 10⁸ m³.

    The series is named `flow` and has an integer index, `year`. Its level appears to change
    near 1898.

    First analysed in Cobb, G. W. (1978), "The problem of the Nile: conditional solution to a
    changepoint problem", Biometrika 65, 243-251. The numbers are statsmodels' copy, which it
    lists as public domain.
    """
    return pd.read_csv(FILES["nile"], index_col="year")["flow"].astype(float)


def uk_gas() -> "pd.Series[float]":
    """Quarterly UK gas consumption, 1960Q1 to 1986Q4, in millions of therms.

    The series is named `gas` and has a quarterly `PeriodIndex`, `quarter`. Its seasonal
    swing grows with its level, so it is usually modelled on the log scale.

    The numbers are R's `UKgas`, whose source is Durbin, J. and Koopman, S. J. (2001), Time
    Series Analysis by State Space Methods, Oxford University Press.
    """
    table = pd.read_csv(FILES["uk-gas"])
    return table["gas"].set_axis(pd.PeriodIndex(table["quarter"], freq="Q"))
