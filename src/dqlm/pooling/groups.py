"""Which series are alike, by their attributes alone, so that no choice depends on a value."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from dqlm.pooling.sample import id_hash

Group: TypeAlias = tuple[str, ...]
"""The first few attributes. With none, it is the whole panel."""
Groups: TypeAlias = Mapping[str, tuple[str, ...]]
"""For each id, its label in each of some columns."""

FEWEST_MEMBERS = 5
_MOST_MEMBERS = 50
_MOST_GROUPS = 200


def enclosing(labels: tuple[str, ...]) -> list[Group]:
    """The groups of a series, from the narrowest to the whole panel. A blank ends its labels."""
    return [labels[:n] for n in range((*labels, "").index(""), -1, -1)]


def pooled_groups(attributes: Groups) -> dict[Group, list[str]]:
    """Each series' narrowest group that is large enough, with the ids that it is learned from.

    Each costs a pool, so only the largest are kept.
    """
    sizes = Counter(group for labels in attributes.values() for group in enclosing(labels))
    large = {group for group, size in sizes.items() if FEWEST_MEMBERS <= size < len(attributes)}
    large = set(sorted(large, key=lambda group: (-sizes[group], group))[:_MOST_GROUPS])
    own = {id: [g for g in enclosing(labels) if g in large] for id, labels in attributes.items()}
    members: dict[Group, list[str]] = {groups[0]: [] for groups in own.values() if groups}
    for id in sorted(attributes, key=id_hash):
        for group in own[id]:
            if group in members and len(members[group]) < _MOST_MEMBERS:
                members[group].append(id)
    return members


def sharing_a_label(attributes: Groups, ids: Iterable[str], most: int) -> set[str]:
    """Up to so many other series for each label of these, and for each of their groups."""

    def keys(id: str) -> list[object]:
        labels = attributes.get(id, ())
        return [*enclosing(labels), *((n, text) for n, text in enumerate(labels) if text)]

    own = set(ids)
    found = set[str]()
    room = {key: most for id in own for key in keys(id)}
    for id in sorted(attributes.keys() - own, key=id_hash):
        for key in keys(id):
            if room.get(key):
                room[key] -= 1
                found.add(id)
    return found
