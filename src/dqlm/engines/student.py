"""The sites that stand for Student-t innovations in expectation propagation."""

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.gaussian import Smoother
from dqlm.kernels.batch import Batch
from dqlm.kernels.lanes import Numbers
from dqlm.kernels.student import refine_stretch

_NODES = 1.15 * np.arange(-4.0, 20.0)
"""Those of log(1/λ), in its posterior sd at a jump: close enough for the trapezoid rule."""


class StudentSites:
    """One batch's. They are the stretch of the smoother's W, which they change in place."""

    def __init__(self, core: Smoother, batch: Batch, stretch: Floats, df: Floats) -> None:
        """`stretch` is (lanes, T, 1 + groups), and `df` is (lanes, groups)."""
        from scipy.special import log_softmax

        df = df[..., None]
        logs = np.sqrt(2 / (df + 1)) * _NODES
        prior = log_softmax(-df / 2 * (logs + np.exp(-logs)), axis=-1)
        self._core = core
        self._nodes = batch.pack(np.stack([np.exp(logs), prior], axis=-1))
        self._work = batch.zeros(len(_NODES))
        self._stretch = batch.pack(stretch)
        self._evidence = batch.zeros(1)
        self.stretch = batch.unpack(self._stretch)
        self.evidence = batch.unpack(self._evidence)[:, 0]
        """The sites' terms of the log evidence."""

    def refine(self, damping: Numbers, mismatch: Numbers) -> None:
        """After the smoother's forward pass."""
        signals = self._core.innovation_signals()
        refine_stretch(
            self._nodes, signals, damping, self._stretch, self._evidence, mismatch, self._work
        )
        self._core.stretch[:] = self.stretch
