"""The asymmetric Laplace distribution and its two generalisations, in SciPy's style.

Each is a location plus a normal plus the difference of two gamma variables of equal shape.
`GAL` has no normal part, and `AL` also has shape 1.
"""

from dqlm.distributions.families import AL, GAL, NGAL

__all__ = ["AL", "GAL", "NGAL"]
