"""When two spellings of an id or a model's name are one: Ana and ANA, or 06 and 6."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping

from dqlm.series.spellings import plain


def name_key(name: str) -> str:
    """What two spellings of a name share. A spreadsheet drops the zero from a code like 06."""
    return name.lstrip("0") if name.isdigit() else plain(name).rstrip(".")


def matching(ids: Collection[str]) -> Callable[[str], str | None]:
    """From another table's name to the same one of these, or else to the only one like it."""
    counts = Counter(map(name_key, ids))
    alike = {key: id for id in ids if counts[key := name_key(id)] == 1}
    own = set(ids)
    return lambda id: id if id in own else alike.get(name_key(id))


def spellings(counts: Mapping[str, int]) -> list[list[str]]:
    """Each name's, the commonest first."""
    found: dict[str, list[str]] = {}
    for name, _ in Counter(counts).most_common():
        found.setdefault(name_key(name), []).append(name)
    return list(found.values())
