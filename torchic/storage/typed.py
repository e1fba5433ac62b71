"""Typed records from a file's plain data."""

from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from torchic.storage.archive import require

Record = TypeVar("Record")


def record(kind: type[Record], saved: dict[str, Any]) -> Record:
    """A dataclass from all of its fields, each of the type that it declares."""
    for name, hint in get_type_hints(kind).items():
        require(name in saved and conforms(saved[name], hint), name)
    return kind(**saved)


def conforms(value: Any, hint: Any) -> bool:
    """``isinstance`` for a type annotation."""
    kind = get_origin(hint)
    parts = get_args(hint)
    if kind is None:
        return hint is Any or isinstance(value, int | float if hint is float else hint)
    if kind is UnionType:
        return any(conforms(value, part) for part in parts)
    if not isinstance(value, kind):
        return False
    if kind is dict:
        return all(conforms(k, parts[0]) and conforms(v, parts[1]) for k, v in value.items())
    if kind is tuple and ... not in parts:
        return len(value) == len(parts) and all(map(conforms, value, parts))
    return all(conforms(item, parts[0]) for item in value)
