"""Continue a fit as observations arrive: `rows` come in, `placing` finds those that are new, and
`course` takes them in. `fleet` does so for many series, and `tracker` is the public face."""
