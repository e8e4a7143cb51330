"""What is done with models: backtests, targets, the tracker, alerts and panels."""
