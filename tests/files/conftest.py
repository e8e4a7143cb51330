import io

import pytest

from dqlm.files import read


@pytest.fixture
def table():
    """Read text or bytes as a file."""

    def table(content, **options):
        return read(
            io.BytesIO(content.encode() if isinstance(content, str) else content), **options
        )

    return table


@pytest.fixture
def series(table):
    return lambda content, **options: table(content, **options).single()
