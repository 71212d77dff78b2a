"""Names for the members of Pyomo components: `barrier["Beijing"]` is `barrier.Beijing`."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from mpec.errors import InputError, suggestion


def members(component: Any) -> list[Any]:
    """The members of an indexed component, or else the thing itself."""
    indexed = hasattr(component, "is_indexed") and component.is_indexed()
    return [component[index] for index in component] if indexed else [component]


def index_text(index: Any) -> str:
    """An index as it appears in a name: `Beijing,2005`. Empty for a scalar's."""
    if index is None:
        return ""
    if not isinstance(index, tuple):
        return str(index)
    try:
        return ",".join(index)  # Three times as fast, where all are text.
    except TypeError:
        return ",".join(map(str, index))


def label(member: Any) -> str:
    """The name of a component's member, such as `barrier.Beijing`."""
    return labels([member])[0]


def labels(members: Iterable[Any]) -> list[str]:
    """The `label` of each. A family's name is slow to find, so it is found once for each run."""
    found = []
    for _, group in groupby(members, lambda member: id(member.parent_component())):
        family = (run := list(group))[0].parent_component().name
        indices = [member.index() for member in run]
        found += [family if x is None else f"{family}.{index_text(x)}" for x in indices]
    return found


def family_names(families: Sequence[Any]) -> list[str]:
    """The name of each of the `families`, found once however often it comes."""
    names = {key: family.name for key, family in {id(each): each for each in families}.items()}
    return [names[id(family)] for family in families]


def labelled(members: Sequence[Any]) -> dict[str, Any]:
    """The `members` by their labels."""
    return dict(zip(labels(members), members, strict=True))


def named_members(expressions: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The pairs of name and expression, with each member of an indexed one as `name.index`."""
    for name, each in expressions.items():
        if hasattr(each, "is_indexed") and each.is_indexed():
            yield from ((f"{name}.{index_text(index)}", each[index]) for index in each)
        else:
            yield name, each


def flatten(entries: Mapping[str, Any], what: str = "values") -> dict[str, Any]:
    """Turn `{"barrier": {"Beijing": 1}}` into `{"barrier.Beijing": 1}`."""
    if not hasattr(entries, "items"):
        raise InputError(f"The {what} are {entries!r}. Give them by name, in a dict or a Series.")
    flat: dict[str, Any] = {}
    for name, value in entries.items():
        nested = value.items() if hasattr(value, "items") else [(None, value)]
        for index, item in nested:
            full = name if index is None else f"{name}.{index_text(index)}"
            if full in flat:
                raise InputError(f"'{full}' is given twice. Keep one of the two.")
            flat[full] = item
    return flat


def select(name: str, known: Iterable[str], kind: str) -> list[str]:
    """The known names that `name` stands for: itself, or every member of its family."""
    known = known if isinstance(known, Collection) else list(known)
    if name in known:
        return [name]
    family = [member for member in known if member.startswith(f"{name}.")]
    if isinstance(known, Mapping):
        family = [member for member in family if not _ends_in_index(name, member, known[member])]
    if family:
        return family
    raise InputError(f"The model has no {kind} '{name}'. {suggestion(name, known)}")


def spread(entries: Mapping[str, Any], known: Iterable[str], kind: str) -> dict[str, Any]:
    """Give each entry to the names it stands for. A member's own entry beats its family's."""
    known = known if isinstance(known, Mapping) else dict.fromkeys(known)
    flat = flatten(entries, f"{kind} values")
    return {
        member: flat.get(member, value)
        for name, value in flat.items()
        for member in select(name, known, kind)
    }


def _ends_in_index(start: str, name: str, member: Any) -> bool:
    """`A.1` begins the name `A.1.10`, but it is not the family of the member A["1.10"]."""
    index = index_text(member.index()) if hasattr(member, "parent_component") else ""
    return name.endswith(index) and len(start) + len(index) >= len(name)
