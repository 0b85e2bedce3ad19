"""Saved states to and from JSON data."""

from typing import Any, TypeVar

import msgspec

_State = TypeVar("_State")


def to_data(state: object) -> dict[str, Any]:
    """The state as it would come back from JSON, with Python's scalars for NumPy's."""
    data: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(state, enc_hook=lambda value: value.item()))
    return data


def from_data(data: object, kind: type[_State], what: str, newest: int | None = None) -> _State:
    """Raises ValueError, which names ``what``, if ``data`` is no ``kind`` or has a version beyond the ``newest``."""
    version = data.get("version") if isinstance(data, dict) else None
    if newest and isinstance(version, int) and not 1 <= version <= newest:
        raise ValueError(f"the saved {what} has version {version}, and this release reads up to {newest}")
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        raise ValueError(f"the saved {what} cannot be read: {error}") from None
