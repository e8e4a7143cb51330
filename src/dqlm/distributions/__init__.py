"""The asymmetric Laplace distribution and its generalisations, in SciPy's style.

Each but `ExAL` is a location plus a normal plus the difference of two gamma variables of equal
shape. `GAL` has no normal part, and `AL` also has shape 1. `ExAL` is an `AL` plus a half-normal.
"""

from dqlm.distributions.extended import ExAL
from dqlm.distributions.families import AL, GAL, NGAL

__all__ = ["AL", "GAL", "NGAL", "ExAL"]
