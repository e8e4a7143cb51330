"""What a user states: components, priors and transforms. They compile to a `System`."""
