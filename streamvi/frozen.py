"""Frozen dataclasses that are quick to define.

`dataclass(frozen=True)` compiles six methods for each class. Importing the package's own then took
a seventh of the time of a first fit of a million rows.
"""

import dataclasses
from typing import Any, ClassVar, dataclass_transform


@dataclass_transform(field_specifiers=(dataclasses.field,))
class Frozen:
    """Each subclass is a dataclass whose fields cannot be changed."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _compared: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, init="__init__" not in vars(cls), repr=False, eq=False)
        cls._compared = tuple(one.name for one in dataclasses.fields(cls) if one.compare)

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__ or name not in self.__dataclass_fields__:
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot delete field {name!r}")

    def _key(self) -> tuple:
        return type(self), *map(self.__dict__.get, self._compared)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        parts = (f"{one.name}={getattr(self, one.name)!r}" for one in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(parts)})"
