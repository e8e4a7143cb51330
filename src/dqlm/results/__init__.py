"""Results: immutable, in the user's units and dates."""
