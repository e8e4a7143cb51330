"""An order-up-to policy, replayed against the demand that came.

At each origin it orders enough to bring stock and open orders up to the forecast of total demand
over the horizon. The horizon is the lead time and then one review period, so the order arrives
`horizon − review` steps later. Demand that finds no stock is lost.
"""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints


class Outcome(NamedTuple):
    """From the first arrival on. The arrays have a value for each policy."""

    volume: float
    fill_rate: Floats
    service: Floats
    """The share of review periods with no shortage."""
    mean_stock: Floats
    """On hand, at the end of a step."""


def replay(targets: Floats, origins: Ints, demand: Floats, horizon: int, review: int) -> Outcome:
    """`targets` is (origins, …), with a policy at each later index. `demand` is all of it."""
    lead = horizon - review
    demand = np.nan_to_num(demand).clip(0)
    ends = np.append(origins[1:], origins[-1] + review) + lead
    arrivals = np.zeros((ends[-1] + 2, *targets.shape[1:]))
    due = dict(zip(origins[1:].tolist(), targets[1:].clip(0), strict=True))
    stock = targets[0].clip(0)
    on_order = np.zeros(targets.shape[1:])
    held, lost = [], []
    for t in range(origins[0] + 1, ends[-1] + 1):
        stock, on_order = stock + arrivals[t], on_order - arrivals[t]
        lost.append(np.maximum(demand[t] - stock, 0))
        held.append(stock := np.maximum(stock - demand[t], 0))
        if t in due:
            arrivals[t + lead + 1] = np.maximum(due[t] - stock - on_order, 0)
            on_order = on_order + arrivals[t + lead + 1]
    volume = float(demand[origins[0] + lead + 1 : ends[-1] + 1].sum())
    short = np.add.reduceat(lost[lead:], origins - origins[0])
    fill_rate = 1 - short.sum(axis=0) / (volume or np.nan)
    return Outcome(volume, fill_rate, (short < 1e-9).mean(axis=0), np.mean(held[lead:], axis=0))
