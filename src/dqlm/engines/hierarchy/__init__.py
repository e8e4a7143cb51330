"""The dynamic hierarchical model (Gamerman and Migon, 1993).

A series' state is a shared state, plus a departure for each group that holds it, plus its own.
All follow the model's G, and each level has its own C0 and W. A pass costs time in proportion to
the series.
"""
