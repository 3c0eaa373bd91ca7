"""Spark's logs as it leaves them: rolled, in a history folder, compressed, and cut short."""

import gzip
import shutil
import struct

import cramjam
import lzf
import pytest
import xxhash
from workload_samples import CSV, SPARK, content, read

from cofair.scheduler.support.errors import InputError
from cofair.workloads import read_workload
from cofair.workloads.reading.source import members

try:
    from compression import zstd
except ImportError:
    from backports import zstd

LINES = SPARK.splitlines(keepends=True)
OTHER = SPARK.replace("app-1", "app-2").replace('"a"', '"z"').replace("16000000", "16000001")


def lz4_block(plain):
    packed = bytes(cramjam.lz4.compress_block(plain, store_size=False))
    method, packed = (0x25, packed) if len(packed) < len(plain) else (0x15, plain)
    checksum = xxhash.xxh32_intdigest(plain, 0x9747B28C) % 2**28 if plain else 0
    return b"LZ4Block" + struct.pack("<BIII", method, len(packed), len(plain), checksum) + packed


def snappy_block(plain):
    packed = bytes(cramjam.snappy.compress_raw(plain))
    return struct.pack(">I", len(packed)) + packed


def lzf_block(plain):
    if packed := lzf.compress(plain):
        return b"ZV\1" + struct.pack(">HH", len(packed), len(plain)) + packed
    return b"ZV\0" + struct.pack(">H", len(plain)) + plain


CODECS = {
    "lz4": (b"", lz4_block, lz4_block(b"")),
    "snappy": (b"\x82SNAPPY\0" + struct.pack(">II", 1, 1), snappy_block, b""),
    "lzf": (b"", lzf_block, b""),
    "zstd": (b"", zstd.compress, b""),
    "gzip": (b"", gzip.compress, b""),
}


def pack(codec, text):
    """The first block is too short to shrink, and so is stored as it is."""
    head, block, tail = CODECS[codec]
    data = text.encode()
    blocks = [data[:9], *(data[at : at + 400] for at in range(9, len(data), 400))]
    return head + b"".join(map(block, filter(None, blocks))) + tail


def roll(folder, text, name, codec=None):
    """A part for each event, so that there are more than ten."""
    folder = folder / f"eventlog_v2_{name}"
    folder.mkdir(parents=True)
    (folder / f"appstatus_{name}").touch()
    (folder / f".appstatus_{name}.crc").write_bytes(b"crc\0\0\0\2\0")
    for number, line in enumerate(text.splitlines(keepends=True), start=1):
        file = folder / (f"events_{number}_{name}" + f".{codec}" * bool(codec))
        file.write_bytes(pack(codec, line) if codec else line.encode())
    return folder


def joined(folder):
    return b"".join(path.read_bytes() for path in sorted(folder.rglob("events_*")))


def read_folder(path):
    warnings = []
    return read_workload(path, warn=warnings.append), warnings[:-1]


@pytest.mark.parametrize("codec", [None, *CODECS])
def test_a_rolled_log_is_read_as_a_folder_and_as_a_shell_joins_it(tmp_path, codec):
    folder = roll(tmp_path, SPARK, "app-1", codec)
    workload, warnings = read_folder(folder)
    assert (workload.ids, workload.volume.tolist(), warnings) == (("stage-1", "stage-2"), [340, 40], [])
    assert content(workload) == content(read(joined(folder))) == content(read(SPARK))


def test_a_history_holds_logs_of_every_kind_on_one_clock(tmp_path):
    history = roll(tmp_path / "history", SPARK, "app-1", "zstd").parent
    (history / "app-2.lz4").write_bytes(pack("lz4", OTHER))
    (history / "notes.png").write_bytes(b"\x89PNG\0")
    workload, [warning] = read_folder(history)
    assert workload.ids == ("app-1/stage-1", "app-1/stage-2", "app-2/stage-1", "app-2/stage-2")
    assert (workload.release.tolist(), workload.volume.tolist()) == ([0, 2.5, 100, 102.5], [340, 40] * 2)
    assert warning.endswith("holds no Spark events: 'notes.png'")
    download = shutil.make_archive(tmp_path / "download", "zip", history)
    assert members(download) == [download]
    assert content(read_workload(download)) == content(workload)


@pytest.mark.parametrize(
    "first", [LINES, LINES[:6] + LINES[-1:], LINES[:6]], ids=["long", "short", "unfinished"]
)
def test_a_joined_history_whose_parts_are_out_of_order_is_refused(tmp_path, first):
    roll(tmp_path, "".join(first), "app-1")
    roll(tmp_path, OTHER, "app-2")
    with pytest.raises(InputError, match="give their folder"):
        read(joined(tmp_path))
    assert read_workload(tmp_path).volume[-2:].tolist() == [340, 40]


def test_missing_compacted_and_repeated_parts_are_named(tmp_path):
    folder = roll(tmp_path, SPARK, "app-1")
    (folder / "events_4_app-1.compact").write_text("".join(LINES[:4]))
    workload, [warning] = read_folder(folder)
    assert content(workload) == content(read(SPARK))
    assert "compacted" in warning
    (folder / "events_12_app-1").unlink()
    workload, warnings = read_folder(folder)
    assert workload.ids == ("stage-1",)
    assert "'app-1' lacks part 12" in warnings[1]
    (folder / "events_9_app-1.gz").write_bytes(pack("gzip", LINES[8]))
    with pytest.raises(InputError, match=r"'events_9_app-1' and 'events_9_app-1\.gz' are one part"):
        read_workload(folder)


def test_a_folder_without_a_log_and_a_damaged_part_are_refused(tmp_path):
    (tmp_path / "w.csv").write_text(CSV, encoding="utf-8")
    with pytest.raises(InputError, match="no Spark event log, Hadoop"):
        read_workload(tmp_path)
    (roll(tmp_path, SPARK, "app-1") / "events_4_app-1").write_text(LINES[3].replace("Host", "host"))
    with pytest.raises(InputError, match="events_4_app-1', line 1: this Spark event has no 'Host'"):
        read_workload(tmp_path)


@pytest.mark.parametrize("codec", CODECS)
def test_a_cut_stream_is_read_as_far_as_it_goes_only_if_it_is_a_log(codec):
    warnings = []
    cut = pack(codec, "".join(LINES[:10])) + pack(codec, "".join(LINES[10:]))[:7]
    assert read(cut, warnings).volume.tolist() == [340]
    assert "cut short" in warnings[0]
    assert "'app-1' has no end" in warnings[1]
    with pytest.raises(InputError, match="cut short"):
        read(pack(codec, CSV)[:-3])


def test_an_open_zstd_frame_gives_what_was_flushed():
    packer, warnings = zstd.ZstdCompressor(), []
    flushed = packer.compress("".join(LINES[:10]).encode(), packer.FLUSH_BLOCK)
    assert read(flushed, warnings).volume.tolist() == [340]
    assert "cut short" in warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_log_may_end_inside_a_character(encoding):
    warnings = []
    text = "".join(LINES[:10]) + '{"Event": "SparkListenerJobStart", "Name": "日'
    assert read(text.encode(encoding)[:-1], warnings).volume.tolist() == [340]
    assert "line 11 is cut short" in warnings[0]


@pytest.mark.parametrize("codec", ["lz4", "snappy", "lzf"])
def test_a_damaged_stream_gives_an_input_error_and_with_a_checksum_never_other_figures(codec):
    data, refused = pack(codec, SPARK), 0
    for at in range(0, len(data), 7):
        try:
            workload = read(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        except InputError:
            refused += 1
        else:
            assert codec != "lz4" or content(workload) == content(read(SPARK))
    assert refused > len(data) / 21
