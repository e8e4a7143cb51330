"""The combiner: a weight for each expert, at each horizon and level.

    w_k ∝ prior_k · loss_k^−η

loss_k is the expert's own out-of-sample loss. prior_k is a small network's opinion, from the same
losses over other memories, the expert's kind, the horizon and the length of the history. The
network treats all experts alike and sums over them, so there may be any number.
"""

from typing import Any, NamedTuple

from dqlm.forecasting.evidence import Evidence
from dqlm.forecasting.prior import Array, Prior, affine, softmax


class Combination(NamedTuple):
    """The arrays start with (series, forecasts)."""

    state: Array
    """The network's summary of the evidence."""
    median: Array
    """The weighted mean of the experts that give only a median."""
    within: Array
    """(those experts,): their weights in it."""
    shares: Array
    """(levels, 1 + histograms): the weight of that mean, once calibrated, and each histogram's."""


def _mean(values: Array, log_weights: Array, xp: Any) -> Array:
    return (softmax(log_weights, xp)[..., None, :] @ values)[..., 0, :]


def combine(evidence: Evidence, kinds: Array, prior: Prior, xp: Any) -> Combination:
    """`kinds` has the prior's row for each expert's kind."""
    reference = evidence.log_weights
    first = evidence.tables.shape[-2]
    context = affine(prior, "context", evidence.context)[..., None, :]
    points = (evidence.experts[..., first:, :] @ prior["expert"] + kinds[first:] + context).clip(0)
    histograms = xp.concatenate([evidence.experts[..., :first, :], evidence.tails], -1)
    histograms = (histograms @ prior["histogram"] + kinds[:first] + context).clip(0)
    best = reference[..., first:]
    own = reference[..., :first]
    means = _mean(points, best, xp), _mean(points, best / 50, xp), _mean(histograms, own / 4, xp)
    state = affine(prior, "first", xp.concatenate([evidence.context, *means], -1)).clip(0)
    state = state + affine(prior, "third", affine(prior, "second", state).clip(0))

    sharpness = 0.2 + 1 / (1 + xp.exp(affine(prior, "sharpness", state).clip(-30, 30)))
    logits = (points @ affine(prior, "opinion", state)[..., None])[..., 0] + sharpness * best
    # A mean of two camps of experts would lie where none does, so distance from it counts too.
    medians = evidence.medians[..., first:]
    distances = xp.log1p(abs(evidence.medians - _mean(medians[..., None], logits, xp)))
    penalties = affine(prior, "distance", state)
    within = softmax(logits - penalties[..., :1] * distances[..., first:], xp)
    # A histogram may be trusted more, or less, in either tail.
    knots = (histograms * affine(prior, "trust", state)[..., None, :]) @ prior["knots"]
    knots = knots + affine(prior, "tails", state)[..., None, :]
    knots = knots - penalties[..., None, 1:] * distances[..., :first, None]
    odds = (knots @ prior["tail levels"] + (own / 4)[..., None]).swapaxes(-1, -2)
    shares = softmax(xp.concatenate([0 * odds[..., :1], odds], -1), xp)
    return Combination(state, (within * medians).sum(-1), within, shares)
