"""Finding things in a JSON payload by a path such as ``data.0.z``."""

from collections.abc import Sequence

import msgspec
import numpy as np

from shm_daemon.config.sources import fill
from shm_daemon.readers.payloads import limits
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import Packet, quoted
from shm_daemon.util.arrays import Floats

Path = tuple[str, ...]

MISSING = object()
_MAX_INDEX_DIGITS = 7  # no list in a payload is longer
_SAMPLE_TYPES = {int, float, str, type(None)}


def load(packet: Packet) -> object:
    limits.check_json_nesting(packet.payload)
    try:
        return msgspec.json.decode(packet.payload.removeprefix(b"\xef\xbb\xbf").rstrip(b"\0"))
    except (msgspec.DecodeError, ValueError) as error:
        raise PayloadError(str(error)) from None


def to_path(text: str | None, **values: str) -> Path:
    """Placeholders are filled in after the split, so an id may hold a dot. ``.`` is the whole message."""
    return tuple(fill(step, **values) for step in (text or "").split(".") if step)


def find(node: object, path: Path) -> object:
    """The value at ``path``, or MISSING. At a list, a number picks an entry; ``*`` or a name goes through all."""
    for depth, step in enumerate(path):
        if isinstance(node, dict):
            node = node.get(step, MISSING)
        elif not isinstance(node, list):
            return MISSING
        elif step.isdecimal() and len(step) <= _MAX_INDEX_DIGITS:
            node = node[int(step)] if int(step) < len(node) else MISSING
        else:
            return _gather(node, path[depth + (step == "*") :])
    return node


def _gather(entries: list[object], path: Path) -> object:
    found = [find(entry, path) for entry in entries]
    if all(each is MISSING for each in found):
        return MISSING
    if all(isinstance(each, list) for each in found):
        return [value for each in found if isinstance(each, list) for value in each]
    return [None if each is MISSING else each for each in found]


def items(packet: Packet, path: Path) -> Sequence[object] | None:
    """The rows or blocks at ``path``. A lone one needs no list around it."""
    found = find(packet.parsed(load), path)
    if found is MISSING:
        return None
    several = isinstance(found, list) and all(isinstance(each, dict | list) for each in found)
    return found if several and isinstance(found, list) else [found]


def by_device(packet: Packet, items_path: Path, device_path: Path) -> dict[str, list[object]]:
    """The items under their ids. An item with no id has the message's."""
    root = packet.parsed(load)
    common = find(root, device_path) if isinstance(root, dict) else MISSING
    groups: dict[str, list[object]] = {}
    for item in packet.parsed(items, items_path) or ():
        device = common if (own := find(item, device_path)) is MISSING else own
        if isinstance(device, bool) or not isinstance(device, str | int):
            raise PayloadError(f"no id at {spell(device_path)}; check payload.device")
        groups.setdefault(str(device), []).append(item)
    return groups


def to_samples(values: Sequence[object]) -> Floats:
    """Numbers, or numbers as text. ``null``, ``"NAN"`` and ``"INF"`` are lost samples."""
    try:
        if set(map(type, values)) <= _SAMPLE_TYPES:
            return np.array(values, dtype=np.float64)
    except (ValueError, OverflowError):
        pass
    odd = next(value for value in values if not _is_sample(value))
    raise PayloadError(f"the sample {quoted(odd)} is not a number; check channel and payload.samples")


def _is_sample(value: object) -> bool:
    try:
        return type(value) in _SAMPLE_TYPES and np.array([value], dtype=np.float64).size == 1
    except (ValueError, OverflowError):
        return False


def spell(path: Path) -> str:
    return repr(".".join(path) or ".")
