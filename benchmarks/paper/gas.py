"""Section 4.2.1: quarterly UK gas consumption, on the log scale."""

import numpy as np

import dqlm
from paper import GAS, comparison
from paper.study import INK


def run(study):
    study.write("## UK gas (section 4.2.1)\n")
    gas = dqlm.datasets.uk_gas()
    years, y = gas.index.year + (gas.index.quarter - 1) / 4, np.log(gas)
    with study.figure("gas-data", (8, 3.5)) as ax:
        ax.plot(years, gas.to_numpy(), color=INK, linewidth=1)
        ax.set(title="Quarterly UK gas consumption", ylabel="millions of therms")
    filtered = comparison.filter_each(GAS, y)
    sampled = comparison.sample_each(study, GAS, y, comparison.DISCOUNT)
    comparison.tabulate(study, filtered, {"discount": sampled})
    comparison.draw_components(study, "gas-components", years.to_numpy(), filtered, sampled)
