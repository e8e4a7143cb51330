"""Frames in, Matplotlib axes out.

Import these modules only when drawing. None changes `rcParams` or chooses a backend, and files
are drawn without a display, from any thread. To stay legible:

- more than five quantiles become a fan of nested bands (`marks`);
- past 5,000 steps, lines show the quantiles of whole blocks, and the title says so (`quantiles`);
- the data set the axis's limits, and positive data whose peak is 30 times their median get a log
  axis (`scales`);
- colours stay distinct under colour blindness (`palette`), and names are never mathtext (`labels`).
"""
