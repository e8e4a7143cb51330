"""Fit the prior to examples, by the pinball loss in the data's own units.

    python training/train.py EXAMPLES.pickle ... [--steps 1500] [--cycles 12] [--start FILE]

The learning rate falls to zero in each cycle. The later cycles' results are averaged, which errs
less than any one of them (Izmailov et al., 2018). The last file's examples are only scored.
"""

import argparse
import itertools
import multiprocessing
import os
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import soap
from scipy import stats
from simulation import SOURCES

from dqlm.forecasting import prior as shipped
from dqlm.forecasting.calibrator import LOGITS, calibrate
from dqlm.forecasting.combiner import combine
from dqlm.forecasting.evidence import Evidence
from dqlm.forecasting.experts.protocol import LEVELS
from dqlm.forecasting.track_record import LONG, MEDIUM, ONE_STEP, SHORT

HIDDEN, STATE = 32, 128
OWN_WIDTH = 0.5
"""The power on a forecast's own width in its loss's divisor. The rest is on past errors'."""
TEXTBOOK = 2.0
"""The weight of a model that never changes. Its losses are small, but users know its answer."""
POOLED = 1.2
"""That of a pooled forecast, which has one origin where a series alone has many."""
BATCH, BATCHES_A_CORE, CORES = 256, 5, 2
RATE, DECAY, LONGEST_GRADIENT = 1.5e-3, 0.2, 25.0
JITTER = 0.08
"""The sd of noise on the context, by which a real series could otherwise be known by heart."""
SIZES = [MEDIUM, LONG, SHORT, ONE_STEP, 9]
"""The estimates of past errors' size in that divisor. The last is the slow volatility."""
# A normal's loss at τ is in proportion to its density there, so this nearly evens the levels out.
LEVEL_WEIGHTS = stats.norm.pdf(stats.norm.ppf(LEVELS)) ** -0.6 * np.r_[0.5, [1] * 13, 0.5]
GAP_WEIGHTS = np.sqrt(LEVELS[1:] * (1 - LEVELS[:-1])) / 2.5


def hats(at, knots):
    """(knots, points): the weights that interpolate between the knots."""
    return np.array([np.interp(at, knots, row) for row in np.eye(len(knots))])


CONSTANTS = {
    "tail levels": hats(LOGITS, [-5, -2, 0, 2, 5]),
    "gap levels": hats(
        (LOGITS[1:] + LOGITS[:-1]) / 2, [-5.4, -3.3, -1.8, -0.3, 0.3, 1.8, 3.3, 5.4]
    ),
    "logistic gaps": np.diff(LOGITS) / 1.4,
}


def untrained(example, kinds, rng):
    names = "context", "experts", "tails", "shifts", "sizes"
    context, experts, tails, shifts, sizes = (example[name].shape[-1] for name in names)
    samples, knots = example["gaps"].shape[-2], len(CONSTANTS["gap levels"])

    def layer(inputs, outputs, gain):
        return np.vstack([np.zeros(outputs), rng.normal(0, gain / inputs**0.5, (inputs, outputs))])

    prior = {
        "expert": layer(experts, HIDDEN, 1.0)[1:],
        "histogram": layer(experts + tails, HIDDEN, 1.0)[1:],
        "context": layer(context, HIDDEN, 0.3),
        "first": layer(context + 3 * HIDDEN, STATE, 0.7),
        "second": layer(STATE, STATE, 1.0),
        "third": layer(STATE, STATE, 0.3),
        "sharpness": layer(STATE, 1, 0.02),
        "opinion": layer(STATE, HIDDEN, 0.05),
        "trust": layer(STATE, HIDDEN, 0.3),
        "knots": layer(HIDDEN, len(CONSTANTS["tail levels"]), 0.3)[1:],
        "tails": layer(STATE, len(CONSTANTS["tail levels"]), 0.02),
        "distance": layer(STATE, 1 + len(CONSTANTS["tail levels"]), 0.02),
        "shifts": layer(STATE, shifts, 0.005),
        "errors": layer(STATE, 3, 0.02),
        "sizes": layer(STATE, sizes, 0.02),
        "factors": layer(STATE, sizes, 0.005),
        "gaps": layer(STATE, (2 + samples) * knots, 0.02),
        "kinds": rng.normal(0, 0.2, (kinds, HIDDEN)),
    }
    prior["gaps"][0] = np.repeat([-0.8, -1.2] + [-2.5] * samples, knots)
    prior["tails"][0] = -2.0
    return jax.tree.map(jnp.float32, prior)


def trained(path, kinds):
    """What `main` wrote, as `untrained` gives it."""
    with np.load(path) as arrays:
        prior = {n: arrays[n] for n in arrays if n not in CONSTANTS and not n.startswith("kind ")}
        prior["kinds"] = np.array([arrays[f"kind {name}"] for name in kinds])
    return jax.tree.map(jnp.float32, prior)


def restored(z, lowest, rows):
    """As `Scale.inverse_up_to`, over the series' size, and cut at its floor."""
    power, unit, floor, record = (rows[n][:, None] for n in ("power", "unit", "floor", "record"))
    anchor = jnp.maximum(record, jax.lax.stop_gradient(lowest))
    # Below the floor a little of the slope is kept, which can draw a quantile back out.
    z = jnp.where(z < floor, floor + 0.05 * (z - jax.lax.stop_gradient(z)), z)

    def inverse(x):
        return jnp.where(power == 1, 1 + x * unit, (1 + x * unit * power).clip(1e-6) ** (1 / power))

    slope = unit * jnp.where(power == 1, 1.0, inverse(anchor).clip(1e-9) ** (1 - power))
    reach = 2 * inverse(anchor).clip(1) / (1 - power).clip(1e-12)
    return inverse(jnp.minimum(z, anchor)) + reach * jnp.arcsinh(
        (z - anchor).clip(0) * slope / reach
    )


def loss(learned, kinds, rows):
    """The mean that is fitted, and the losses that are reported, (examples, levels).

    Each is over a size that was known beforehand, so the best quantiles are the true ones.
    """
    prior, rows = learned | CONSTANTS, jax.tree.map(jnp.float32, rows)
    evidence = Evidence(*(rows[name] for name in Evidence._fields))
    table = calibrate(evidence, combine(evidence, prior["kinds"][kinds], prior, jnp), prior, jnp)
    centre, sigma = evidence.centre[:, None], evidence.sigma[:, None]
    z = centre + sigma * table
    quantiles = restored(z, z[:, :1], rows)
    errors = rows["observed"].T[..., None] - quantiles
    counts = (errors[..., :1] == errors[..., :1]).sum(0)
    errors = jnp.where(abs(errors) > 1e-5 * (z < rows["floor"][:, None]), errors, 0.0)
    pinball = (errors * (LEVELS - (errors < 0))).sum(0) / counts

    spread = sigma * jnp.exp(evidence.sizes[:, jnp.array(SIZES)]).mean(1, keepdims=True)
    past = (restored(centre + spread, centre, rows) - restored(centre - spread, centre, rows)) / 2
    # A series that has never moved has only its size.
    usual = jnp.where(rows["usual"] > 0, rows["usual"] + 1e-4, 0.3)[:, None]
    # Over the forecast's own width, a series that can be foretold closely still has its say.
    own = jax.lax.stop_gradient(abs(jnp.diff(quantiles)) @ GAP_WEIGHTS)[:, None]
    own += usual * jnp.where(centre - 2 * spread < rows["floor"][:, None], 0.03, 0.003)
    # Users count errors in the data's units, so those at a series' high levels matter more.
    stakes = ((past / (spread * rows["unit"][:, None]) + 1e-9) ** 0.5).clip(0.4, 3)
    stakes *= jnp.where(rows["source"] == SOURCES["textbook"], TEXTBOOK, 1.0)[:, None]
    past += 0.15 * usual
    fitted = stakes * pinball / (own**OWN_WIDTH * past ** (1 - OWN_WIDTH))
    return (fitted @ LEVEL_WEIGHTS).mean(), pinball / past


@jax.jit
def gradient(learned, kinds, rows):
    """Of bounded length, and the losses."""
    found, losses = jax.grad(loss, has_aux=True)(learned, kinds, rows)
    found = jax.tree.map(jnp.nan_to_num, found)
    length = jnp.sqrt(sum((x * x).sum() for x in found.values()))
    return jax.tree.map(lambda x: x / jnp.maximum(length / LONGEST_GRADIENT, 1), found), losses


def load(paths, rng):
    """The examples, shuffled, by their experts' kinds."""
    found = {}
    for path in paths:
        for kinds, rows in pickle.loads(path.read_bytes()).items():
            found.setdefault(kinds, []).append(rows)
    for kinds, every in found.items():
        order = rng.permutation(sum(len(each["unit"]) for each in every))
        found[kinds] = {n: np.concatenate([x.pop(n) for x in every])[order] for n in [*every[0]]}
    return {kinds: rows for kinds, rows in found.items() if len(rows["unit"]) > BATCH}


def report(learned, groups, numbers):
    """The mean loss in the middle and in the tails, by the examples' source. Each is capped."""
    found, sources = [], []
    for kinds, rows in groups.items():
        for first in range(0, len(rows["unit"]) - BATCH + 1, BATCH):
            own = {name: x[first : first + BATCH] for name, x in rows.items()}
            found.append(np.minimum(gradient(learned, numbers[kinds], own)[1], 10))
            sources.append(own["source"])
    found, sources = np.concatenate(found), np.concatenate(sources)
    means = [found[sources == n].mean(0) for n in np.unique(sources)]
    return "  ".join(f"{each[4:11].mean():.4f} {each[[1, 3, 11, 13]].mean():.4f}" for each in means)


def work(core, groups, numbers, pipe):
    """Send back the sum of some batches' gradients. On one core, no time goes on threads."""
    os.sched_setaffinity(0, {core})
    rng, keys = np.random.default_rng(core), list(groups)
    counts = np.array([len(rows["unit"]) for rows in groups.values()])
    odds = counts * [POOLED if "panel regression" in kinds else 1 for kinds in keys]
    while True:
        learned, batches = jax.device_put(pipe.recv()), []
        for n in rng.choice(len(keys), BATCHES_A_CORE, p=odds / odds.sum()):
            first = rng.integers(counts[n] - BATCH)
            rows = {name: x[first : first + BATCH] for name, x in groups[keys[n]].items()}
            noise = JITTER * rng.standard_normal(rows["context"].shape, np.float32)
            rows["context"] = (rows["context"] + noise).astype(np.float16)
            batches.append(gradient(learned, numbers[keys[n]], rows)[0])
        pipe.send({name: sum(np.asarray(each[name]) for each in batches) for name in learned})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", type=Path, nargs="+")
    parser.add_argument("--steps", type=int, default=1_500, help="in each cycle")
    parser.add_argument("--cycles", type=int, default=12)
    parser.add_argument("--start", type=Path, help="a prior to go on from")
    parser.add_argument("--output", type=Path, default=shipped.PATH)
    options = parser.parse_args()
    # On arrays this small, these settings nearly halve the time.
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_experimental_ynn_fusion_type= --xla_cpu_prefer_vector_width=512"
    )
    rng = np.random.default_rng(0)
    groups, scored = load(options.examples[:-1], rng), load(options.examples[-1:], rng)
    names = sorted({kind for kinds in groups for kind in kinds})
    numbers = {kinds: np.array([*map(names.index, kinds)]) for kinds in groups | scored}
    context, pipes = multiprocessing.get_context("fork"), []
    for core in sorted(os.sched_getaffinity(0))[:CORES]:
        ours, theirs = context.Pipe()
        context.Process(target=work, args=(core, groups, numbers, theirs), daemon=True).start()
        pipes.append(ours)

    if options.start:
        learned = trained(options.start, names)
    else:
        learned = untrained(next(iter(groups.values())), len(names), rng)
    state = soap.start(learned)
    counts = itertools.count(1)

    def descend(learned, steps, highest_rate):
        nonlocal state
        for step in range(1, steps + 1):
            for pipe in pipes:
                pipe.send(jax.device_get(learned))
            count = next(counts)
            rate = highest_rate * min(count / 200, 1, 1.15 * (1 - step / steps))
            gradients = [pipe.recv() for pipe in pipes]
            learned, state = soap.step(learned, gradients, state, count, rate, DECAY)
        print(count, report(learned, scored, numbers), flush=True)
        return learned

    results = [learned]
    for _ in range(options.cycles):
        results.append(descend(results[-1], options.steps, RATE))
    kept = results[len(results) // 3 :]
    mean = jax.tree.map(lambda *each: sum(each) / len(each), *kept)
    # A mean of networks is a little too wide, which a gentle descent mends.
    learned = descend(mean, options.steps, RATE / 15)
    arrays = jax.device_get(learned) | CONSTANTS
    arrays |= {f"kind {name}": row for name, row in zip(names, arrays.pop("kinds"), strict=True)}
    np.savez_compressed(options.output, **arrays)


if __name__ == "__main__":
    main()
