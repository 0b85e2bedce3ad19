"""The notation for a number in a binary header: its type and its offset in bytes, as in ``u32@4``."""

import re
from dataclasses import dataclass
from typing import get_args

from shm_daemon.config.payload import SampleType

_FIELD = re.compile(rf"\s*({'|'.join(get_args(SampleType))})\s*@\s*([0-9]{{1,5}})\s*")


@dataclass(frozen=True)
class HeaderField:
    type: str
    offset: int

    @property
    def end(self) -> int:
        return self.offset + size_of(self.type)


def size_of(sample_type: str) -> int:
    return int(sample_type[1:]) // 8


def header_fields(text: str) -> tuple[HeaderField, ...]:
    """The fields that ``text`` joins with ``+``. Raises ValueError."""
    matches = [_FIELD.fullmatch(part) for part in text.split("+")]
    if not all(matches):
        raise ValueError(f"must be a type and an offset in bytes, such as u32@4, not {text[:40]!r}")
    return tuple(HeaderField(match[1], int(match[2])) for match in matches if match)
