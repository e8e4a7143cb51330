"""Frames in, Matplotlib axes out.

Import these modules only when drawing. None changes `rcParams` or chooses a backend.
"""
