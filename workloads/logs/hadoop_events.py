"""The events in Hadoop's job histories: a line that names the encoding, an Avro schema, and the events."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator
from typing import Any

from ...scheduler.support.errors import InputError
from ..reading.source import Content
from ..reading.text import Warn, decode, lines, opening
from .fields import Fields

field = Fields("Hadoop")

_JSON, _BINARY = "Avro-Json", "Avro-Binary"
Event = tuple[str, str, dict[str, Any]]  # its place in the file, its type, and its fields


def is_history(content: Content) -> bool:
    return opening(content.data).split(maxsplit=1)[:1] in ([_JSON], [_BINARY])


def events(content: Content, warn: Warn) -> Iterator[Event | None]:
    """None is the start of a history, since `cat` may have joined several."""
    if content.data.startswith(_BINARY.encode()):
        return _binary(content.data, warn)
    return _json(decode(content.data, warn, may_be_cut=True), warn)


def _json(text: str, warn: Warn) -> Iterator[Event | None]:
    rows = ((number, line) for number, line in enumerate(lines(text), start=1) if line.strip())
    for number, line in rows:
        if line.strip() == _JSON:
            next(rows, None)  # the schema
            yield None
            continue
        try:
            event = json.loads(line)
            [fields] = field(event, "event", dict).values()  # under the name of its record
            yield f"line {number}", field(event, "type", str), field.checked(fields, "event", dict)
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        except (ValueError, RecursionError):
            if next(rows, None):
                raise InputError(f"line {number}: this is not a Hadoop event in JSON") from None
            warn(f"line {number} is cut short, as in the history of a job that still runs")


def _binary(data: bytes, warn: Warn) -> Iterator[Event | None]:
    import fastavro

    stream, schema = io.BytesIO(data), None
    while (start := stream.tell()) < len(data):
        try:
            if data.startswith(_BINARY.encode(), start):
                stream.readline()
                schema = fastavro.parse_schema(json.loads(stream.readline()))
                yield None
            else:
                event = fastavro.schemaless_reader(stream, schema, None)  # type: ignore[arg-type]
                yield f"byte {start}", field(event, "type", str), field(event, "event", dict)
        except Exception:  # On damaged data, fastavro raises nearly any kind.
            if stream.tell() < len(data):
                raise InputError(f"byte {start}: this is not Avro as Hadoop writes it") from None
            warn(f"the event at byte {start} is cut short or damaged, and the history is read up to there")
            return


def optional(event: dict[str, Any], name: str) -> Any:
    """In JSON, a field that may be null holds its value under the name of its type."""
    value = event.get(name)
    is_wrapped = isinstance(value, dict) and len(value) == 1 and "groups" not in value
    return next(iter(event[name].values())) if is_wrapped else value


def counter(event: dict[str, Any], name: str) -> int:
    for group in field(optional(event, "counters"), "groups", list, []):
        if field(group, "name", str).endswith(("TaskCounter", "Task$Counter")):
            for count in field(group, "counts", list):
                if field(count, "name", str) == name:
                    return field(count, "value", int)
    return 0
