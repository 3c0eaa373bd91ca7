"""Unpacks gzip and zstd, and the streams of lz4, snappy and lzf blocks that Spark's Java libraries write.

Each unpacker yields pieces, and reads joined streams as one. It raises EOFError where the stream is cut
short, and OSError where it is damaged.
"""

from __future__ import annotations

import gzip
import io
import struct
import sys
from collections.abc import Callable, Iterator
from typing import Any

CHUNK = 2**20
_LARGEST_BLOCK = 2**25  # lz4-java's limit. Spark's blocks are 32 KiB by default
_LZ4, _SNAPPY = b"LZ4Block", b"\x82SNAPPY\0"
_LZ4_STORED, _LZ4_SEED = 0x10, 0x9747B28C


def unpacked(data: bytes) -> Iterator[bytes] | None:
    """None if `data` is not compressed."""
    return next((unpack(data) for magic, unpack in _UNPACKERS.items() if data.startswith(magic)), None)


def _gzip(data: bytes) -> Iterator[bytes]:
    with gzip.open(io.BytesIO(data)) as file:
        yield from iter(lambda: file.read1(CHUNK), b"")  # `read` would lose what comes just before a cut


def _zstd(data: bytes) -> Iterator[bytes]:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    try:
        with zstd.ZstdFile(io.BytesIO(data)) as file:
            yield from iter(lambda: file.read1(CHUNK), b"")
    except zstd.ZstdError as error:
        raise OSError(error) from None


def _lz4(data: bytes) -> Iterator[bytes]:
    """A block has the magic, a method, its packed and plain lengths, and a checksum. The last is empty."""
    import cramjam
    import xxhash

    stream, plain = io.BytesIO(data), 0
    while stream.tell() < len(data) or plain:
        magic, method, packed, plain, checksum = _fields(stream, "<8sBIII")
        _require(magic == _LZ4 and packed <= plain <= _LARGEST_BLOCK, "lz4")
        _require(stream.tell() + packed <= len(data) or data.find(_LZ4, stream.tell()) < 0, "lz4")
        block = _take(stream, packed)
        if method & 0xF0 != _LZ4_STORED:
            try:
                block = bytes(cramjam.lz4.decompress_block(struct.pack("<I", plain) + block))
            except cramjam.DecompressionError:
                block = b""
        is_intact = not plain or xxhash.xxh32_intdigest(block, _LZ4_SEED) & 0x0FFFFFFF == checksum
        _require(len(block) == plain and is_intact, "lz4")
        yield block


def _snappy(data: bytes) -> Iterator[bytes]:
    """The magic and two version numbers, then each block behind its length."""
    import cramjam

    stream = io.BytesIO(data)
    while stream.tell() < len(data):
        if data.startswith(_SNAPPY[:4], stream.tell()):
            _take(stream, len(_SNAPPY) + 8)
            continue
        (packed,) = _fields(stream, ">I")
        _require(packed <= _LARGEST_BLOCK, "snappy")
        block = _take(stream, packed)
        try:
            _require(cramjam.snappy.decompress_raw_len(block) <= _LARGEST_BLOCK, "snappy")
            yield bytes(cramjam.snappy.decompress_raw(block))
        except cramjam.DecompressionError:
            _require(False, "snappy")


def _lzf(data: bytes) -> Iterator[bytes]:
    """A block has `ZV`, whether it is packed, its length and, if it is packed, its plain length."""
    import lzf

    stream = io.BytesIO(data)
    while stream.tell() < len(data):
        magic, is_packed, length = _fields(stream, ">2sBH")
        _require(magic == b"ZV" and is_packed <= 1, "lzf")
        (plain,) = _fields(stream, ">H") if is_packed else (length,)
        block = _take(stream, length)
        if is_packed:
            try:
                block = (block and plain and lzf.decompress(block, plain)) or b""
            except ValueError:
                _require(False, "lzf")
        _require(len(block) == plain, "lzf")
        yield block


def _take(stream: io.BytesIO, count: int) -> bytes:
    if len(taken := stream.read(count)) < count:
        raise EOFError
    return taken


def _fields(stream: io.BytesIO, layout: str) -> tuple[Any, ...]:
    return struct.unpack(layout, _take(stream, struct.calcsize(layout)))


def _require(is_sound: bool, codec: str) -> None:
    if not is_sound:
        raise OSError(f"a block of {codec} is damaged")


_UNPACKERS: dict[bytes, Callable[[bytes], Iterator[bytes]]] = {
    b"\x1f\x8b": _gzip,
    b"\x28\xb5\x2f\xfd": _zstd,
    _LZ4: _lz4,
    _SNAPPY: _snappy,
    b"ZV\0": _lzf,
    b"ZV\1": _lzf,
}
