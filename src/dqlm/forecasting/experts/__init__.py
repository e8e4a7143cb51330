"""Simple forecasters behind one protocol. `ensemble.py` lists them."""
