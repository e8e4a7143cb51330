"""Continue a fit as observations arrive.

`rows` holds the input, `alignment` finds the new steps, `filtering` takes them in, and `updating`
joins these for one series. `store_updater` does so for many, whose settings are in `shared_record`,
and `tracker` is the public face.
"""
