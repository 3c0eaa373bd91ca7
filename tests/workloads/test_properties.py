"""Every format round-trips, and no damaged file gets past a reader as anything but an InputError."""

import gzip
import io
import json
import random
import re
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from workload_samples import CSV, JSON, READ_ONLY, SAMPLES, content, read

from cofair.scheduler import Coflow, Fabric, Flow, Workload
from cofair.scheduler.support.errors import InputError
from cofair.workloads import FORMATS, from_document
from cofair.workloads.files import format_workload

PORTS = 4
seeded = settings(derandomize=True, deadline=None, max_examples=60)

ports = st.integers(0, PORTS - 1)
sizes = st.floats(1e-3, 1e15) | st.sampled_from([1.125, 1500.0, 123.456])
letters = st.characters(codec="utf-8", exclude_characters="\0\ufeff") | st.sampled_from("'\"=#,;\t\r\n -")
names = st.text(letters, min_size=1, max_size=6).filter(str.strip)
numbers = st.integers(0, 10**6).map(str)
capacities = st.tuples(*[st.floats(1e-3, 1e12)] * PORTS)


@st.composite
def shuffles(draw):
    mappers = draw(st.lists(ports, min_size=1, unique=True))
    reducers = draw(st.dictionaries(ports, sizes, min_size=1))
    return [Flow(src, dst, size) for dst, size in reducers.items() for src in mappers]


@st.composite
def workloads(draw, format):
    """All that `format` can hold."""
    flows = shuffles() if format == "facebook" else st.lists(st.builds(Flow, ports, ports, sizes), min_size=1)
    weights = st.just(1.0) if format in ("facebook", "sincronia") else st.floats(1e-3, 1e3)
    ids = draw(st.lists(names if format in ("csv", "json") else numbers, min_size=1, max_size=4, unique=True))
    coflows = [Coflow(name, draw(flows), draw(st.floats(0, 1e9)), draw(weights)) for name in ids]
    if format == "csv":
        return Workload.from_coflows(coflows)
    if format in ("facebook", "sincronia"):
        return Workload.from_coflows(coflows, Fabric.uniform(PORTS))
    hosts = st.none() | st.lists(names, min_size=PORTS, max_size=PORTS, unique=True).map(tuple)
    fabric = Fabric(draw(capacities), draw(capacities), draw(hosts) if format == "json" else None)
    return Workload.from_coflows(coflows, fabric)


@pytest.mark.parametrize("format", FORMATS)
@seeded
@given(data=st.data())
def test_round_trip(format, data):
    workload = data.draw(workloads(format))
    losses = []
    again = read("".join(format_workload(workload, format, losses.append)))
    assert not losses
    if format == "facebook":  # a size is multiplied by the number of mappers, and divided again
        np.testing.assert_allclose(again.size, workload.size, rtol=1e-15)
        again.size[:] = workload.size
    assert content(again) == content(workload)


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo("only.csv"), text, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


SEEDS = {name: text.encode() for name, text in (SAMPLES | READ_ONLY).items()} | {
    "semicolons": CSV.replace(",", ";").replace(".", ",").encode(),
    "utf-16": CSV.encode("utf-16"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "zip": zipped(CSV),
}
ODD_WORDS = [
    *["-1", "0", "nan", "inf", "1e999", "1e-999", "1e-320", "1,500", "1.500", "٣", "²", "1KB", "1ıB"],
    *["null", "true", "[]", "{}", "\\ud800", "", "9" * 30, "9" * 5000, "x" * 200_000],
    *":\"#',;. \n\r\0",
]


def damaged(data, rng):
    for _ in range(rng.randint(1, 3)):
        at, odd = rng.randrange(len(data) + 1), rng.choice(ODD_WORDS).encode()
        start, end = rng.choice([match.span() for match in re.finditer(rb"[\w.]+", data)] or [(0, 0)])
        data = rng.choice(
            [
                data[:at],
                data[:at] + odd + data[at:],
                data[:at] + rng.randbytes(1) + data[at + 1 :],
                data[:at] + data[rng.randrange(len(data) + 1) :],
                *[data[:start] + odd + data[end:]] * 3,
            ]
        )
    return data


def check_reads_or_refuses(reader, source):
    try:
        workload = reader(source)
    except InputError as error:
        assert str(error).isprintable()
        assert len(str(error)) < 600
    else:
        assert np.isfinite(workload.volume / workload.isolation).all()


@pytest.mark.timeout(120)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SEEDS)
def test_fuzz(name):
    rng = random.Random(name)
    for _ in range(600):
        check_reads_or_refuses(read, damaged(SEEDS[name], rng))


def test_any_value_anywhere_in_a_document():
    def replaced(node, value):
        yield value
        if isinstance(node, dict):
            yield from (node | {key: new} for key in node for new in replaced(node[key], value))
        elif isinstance(node, list):
            for at, item in enumerate(node):
                yield from ([*node[:at], new, *node[at + 1 :]] for new in replaced(item, value))

    flow = {"src": 0, "dst": 0, "size": 1}
    for value in [None, True, -1, 0, 0.5, 1e308, 10**400, float("nan"), "", "x", "\x1b", [], [[]], {}, flow]:
        for document in replaced(json.loads(JSON), value):
            check_reads_or_refuses(from_document, document)
            check_reads_or_refuses(read, json.dumps(document))


@pytest.mark.timeout(60)
@pytest.mark.parametrize("filler", ["1", "1 ", "1,", " ", "\n", '"', "'", "0.", "#", "a", "{", ";"])
def test_long_runs_do_not_hang(filler):
    run = filler * 60_000
    for text in (run, CSV + f"a,0,0,1{run}x,0,1", f"1 1\n1 0 1 0 1 0:1{run}x", f"[{run}x"):
        check_reads_or_refuses(read, text)
