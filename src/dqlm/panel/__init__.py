"""Many series at once. `runner` does any work for each id, and `panel` is its public face."""
