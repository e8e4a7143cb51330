"""Histograms that forget at several rates, each scored as it predicts."""

from dqlm.arrays import Floats, Ints
from dqlm.kernels.compiler import kernel


@kernel
def count(
    bins: Ints, widths: Floats, discounts: Floats, fading: float, counts: Floats, losses: Floats
) -> None:
    """Add each value's bin to `counts`, (discounts, bins), in place.

    First its ranked probability score goes into `losses`, which fade by their own factor.
    """
    reach = 0  # The bins beyond it are empty, and add nothing to a score.
    for n in range(len(discounts)):
        for b in range(reach, len(widths)):
            reach = b + 1 if counts[n, b] else reach
    for chosen in bins:
        reach = chosen + 1 if chosen >= reach else reach
        for n in range(len(discounts)):
            total = 0.0
            for b in range(reach):
                total += counts[n, b]
            below, loss = 0.0, 0.0
            for b in range(reach):
                below += counts[n, b]
                gap = below - total if b >= chosen else below
                loss += widths[b] * gap * gap
                # Weights that have all but gone are dropped before they turn subnormal, and slow.
                counts[n, b] = discounts[n] * counts[n, b] if counts[n, b] > 1e-30 else 0.0
            losses[n] = fading * losses[n] + (loss / (total * total) if total else 0.0)
            counts[n, chosen] += 1.0
