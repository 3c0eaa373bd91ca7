"""Addresses and JSON files as users type them, and validation errors as users read them."""

from __future__ import annotations

import ipaddress
import json
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from ...scheduler.support.errors import InputError

if TYPE_CHECKING:
    from pydantic import BaseModel, ValidationError

Shape = TypeVar("Shape", bound="BaseModel")


def parse_address(text: str) -> tuple[str, int]:
    """`HOST:PORT`, with an IPv6 host in brackets."""
    host, _, port = text.removeprefix("http://").rstrip("/").rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    host_is_plain = host.isascii() and all(letter.isalnum() or letter in ".:-_%" for letter in host)
    if not (host and host_is_plain and port.isascii() and port.isdigit() and len(port) <= 5):
        raise InputError(f"{text!r} is not an address: write HOST:PORT, as in 127.0.0.1:8080")
    if int(port) > 65535:
        raise InputError(f"{text!r} is not an address: ports end at 65535")
    return host, int(port)


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_token(token: str) -> str:
    if not token or not all("!" <= letter <= "~" for letter in token):
        raise InputError("a token is one word of printable ASCII: make one with `openssl rand -hex 16`")
    return token


def quoted(text: object) -> str:
    """Somebody else's text for a message or a log: escaped, and never long."""
    shown = repr(text)
    return shown if len(shown) <= 250 else shown[:247] + "..."


def first_error(error: ValidationError) -> tuple[str, str]:
    """The path of the first wrong field, as in `flows[2].size`, and what is wrong with it."""
    first = error.errors(include_url=False, include_input=False)[0]
    steps = (
        f".{step}"
        if isinstance(step, str) and step.isidentifier() and len(step) < 50
        else f"[{quoted(step)}]"
        for step in first["loc"]
    )
    reason = first["msg"].removeprefix("Value error, ")
    if first["type"] == "extra_forbidden":
        reason = "there is no such field"
    return "".join(steps).removeprefix("."), reason


def _refuse_repeated_keys(text: str, path: str | Path) -> None:
    """A parser keeps the last value of a key, and drops the others in silence."""
    repeated: list[str] = []

    def note(pairs: list[tuple[str, object]]) -> None:
        repeated.extend(key for key, times in Counter(key for key, _ in pairs).items() if times > 1)

    with suppress(ValueError, RecursionError):  # Validation says what is wrong with the syntax.
        json.loads(text, object_pairs_hook=note)
    if repeated:
        raise InputError(f"{path}: an object has the field {quoted(repeated[0])} twice: keep one")


def read_json_file(path: str | Path, shape: type[Shape], kind: str, most_bytes: int) -> Shape:
    """A small file that a user wrote. `kind` is what a message calls it."""
    from pydantic import ValidationError

    try:
        with open(path, "rb") as file:
            content = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > most_bytes:
        raise InputError(f"{path}: a {kind} is at most {most_bytes:,} bytes")
    try:
        # Windows editors add a byte-order mark, or save UTF-16.
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        _refuse_repeated_keys(text, path)
        return shape.model_validate_json(text)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8: save the file as UTF-8") from None
    except ValidationError as error:
        field, reason = first_error(error)
        raise InputError(f"{path}: {field + ': ' if field else ''}{reason}") from None
