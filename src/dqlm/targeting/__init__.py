"""Whether a yearly total or rate will fall to its targets."""
