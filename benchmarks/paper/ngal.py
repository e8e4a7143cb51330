"""Appendix B: the NGAL density as each parameter varies. The paper does not list its values."""

import numpy as np

from dqlm.distributions import NGAL
from paper.study import BLUE, INK, RED

BASE = {"delta": 0.0, "gamma": 1.0, "alpha": 1.0, "beta": 1.0, "rho": 1.0}
VARIED = {
    "gamma": ("γ", (0.1, 1, 5)),
    "alpha": ("α", (0.3, 1, 10)),
    "beta": ("β", (0.3, 1, 10)),
    "rho": ("ρ", (0.5, 1, 4)),
}


def run(study):
    study.write("## NGAL densities (Appendix B)\n")
    x = np.linspace(-10, 10, 401)
    with study.figure("ngal", (9, 6), 2, 2, sharex=True, sharey=True) as axes:
        for ax, (name, (letter, values)) in zip(axes.flat, VARIED.items(), strict=True):
            for value, colour, dashes in zip(
                values, (BLUE, INK, RED), ("--", "-", ":"), strict=True
            ):
                density = NGAL(**BASE | {name: value}).pdf(x)
                ax.plot(x, density, dashes, color=colour, label=f"{letter} = {value:g}")
            ax.legend(frameon=False, loc="upper right")
        ax.figure.suptitle("NGAL densities. Unless stated, δ = 0 and γ = α = β = ρ = 1.")
