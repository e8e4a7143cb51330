"""dqlm inside other libraries. Each module is named after its library, and needs that extra."""
