"""Compiled numerics: arrays in, arrays out.

Each kernel is written once, as scalar code, and compiles for three kinds of number: a double,
eight doubles in vector lanes (`lanes`), or a double-double (`wide`). Kernels allocate nothing and
draw no random numbers: callers pass work space and variates, and `batch` packs them.
"""
