"""The types of value that a key can hold, and ``Section``, the base of all sections.

The loader hands every scalar over as the text that was typed, and the key decides what it means. So the id ``01``
stays ``01`` and ``6e1`` is a number, whatever YAML would have guessed.
"""

import re
import unicodedata
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

MAX_ID_CHARACTERS = 128  # Long enough for any asset code, short enough for a log line.
MAX_TOPIC_BYTES = 65535  # MQTT's own limit.
CREDENTIALS = "$CREDENTIALS_DIRECTORY"  # At the start of a path: where systemd puts the unit's credentials.

NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class Section(BaseModel):
    """A section of the configuration. It cannot be changed, and refuses a key that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _allow_empty(cls, data: object) -> object:
        """A heading whose keys are all commented out is a section with no keys."""
        return {} if data == "" else data


def to_number(value: object) -> object:
    """Read text as a decimal number, and leave anything else to the type check."""
    if not isinstance(value, str):
        return value
    if not value.strip():
        raise ValueError("has no value; give a number or remove the key")
    if not NUMBER.fullmatch(value.strip()):
        raise ValueError(f"must be a number such as 4300 or 0.5, with no unit or comma, not {value[:40]!r}")
    return float(value)


def _to_integer(value: object) -> object:
    number = to_number(value)
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _to_boolean(value: object) -> bool:
    words = {"true": True, "false": False}
    if str(value).lower() not in words:
        raise ValueError("must be true or false")
    return words[str(value).lower()]


def _some_path(value: object) -> object:
    if isinstance(value, str) and (not value.strip() or "\0" in value):
        raise ValueError("must be a path")
    return value


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    """Start a relative path at the file, so that the daemon and the commands agree on it wherever each was started."""
    if not info.context or path.parts[:1] == (CREDENTIALS,):
        return path
    return Path(info.context["folder"], path)


def _text(value: str) -> str:
    if not value.strip():
        raise ValueError("has no value")
    if value != value.strip():
        raise ValueError(f"must not start or end with a space: {value[:40]!r}")
    for character in value:
        # Brokers drop a client whose topic holds a control character, a surrogate or a non-character.
        code = ord(character)
        is_noncharacter = 0xFDD0 <= code <= 0xFDEF or code & 0xFFFE == 0xFFFE
        if unicodedata.category(character) in ("Cc", "Cs") or is_noncharacter:
            raise ValueError(f"must not contain the unprintable character U+{code:04X}")
    return value


def _identifier(value: str) -> str:
    if len(value) > MAX_ID_CHARACTERS:
        raise ValueError(f"must be at most {MAX_ID_CHARACTERS} characters long, not {len(value)}")
    for character in "/+#":
        if character in value:
            raise ValueError(f"{value!r} becomes one level of an MQTT topic, so it must not contain {character!r}")
    return value


def _topic(value: str) -> str:
    if len(value.encode()) > MAX_TOPIC_BYTES:
        raise ValueError(f"must be at most {MAX_TOPIC_BYTES} bytes long")
    levels = value.split("/")
    if levels[-1] == "#":
        levels.pop()
    if any("#" in level or ("+" in level and level != "+") for level in levels):
        raise ValueError(f"a wildcard must be a whole level, and # the last one: {value!r}")
    if value.startswith("$"):
        raise ValueError(f"must not start with $, which marks shared subscriptions and the broker's topics: {value!r}")
    return value


def _host(value: str) -> str:
    if "/" in value or value.count(":") == 1 or any(character.isspace() for character in value):
        raise ValueError(f"must be a host name or address alone, with no scheme or port: {value!r}")
    try:
        value.encode("idna")
    except UnicodeError:
        raise ValueError(f"is not a host name or address: {value!r}") from None
    return value


Number = Annotated[float, Field(strict=True, allow_inf_nan=False), BeforeValidator(to_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Percent = Annotated[Number, Field(gt=0, lt=100)]
Integer = Annotated[int, Field(strict=True), BeforeValidator(_to_integer)]
Port = Annotated[Integer, Field(ge=1, le=65535)]
Boolean = Annotated[bool, BeforeValidator(_to_boolean)]
Location = Annotated[Path, BeforeValidator(_some_path), AfterValidator(_beside_the_file)]
Text = Annotated[str, Field(strict=True), AfterValidator(_text)]
Identifier = Annotated[Text, AfterValidator(_identifier)]
Topic = Annotated[Text, AfterValidator(_topic)]
Host = Annotated[Text, AfterValidator(_host)]
