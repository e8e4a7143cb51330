from commands import cli  # noqa: F401 (a fixture)
