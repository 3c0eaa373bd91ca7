import json

import pytest
from workload_samples import JSON, content, read

from cofair.scheduler import Coflow, Fabric
from cofair.scheduler.support.errors import InputError
from cofair.workloads import from_document, to_document, write_workload

FLOW = {"src": 0, "dst": 1, "size": 5}


def document(flow=FLOW, coflow=None, **top):
    return json.dumps({"coflows": [{"id": "a", "flows": [flow], **(coflow or {})}], **top})


def test_reads_capacities_names_and_units():
    assert content(read(JSON)) == (
        Fabric((1e6, 125e6), (2e6, 125e6), ("a", "b")),
        [Coflow("etl", ((0, 1, 4e6), (1, 1, 10)), 0.5, 2)],
    )


def test_the_stored_form_is_pinned(tmp_path):
    stored = {
        "format": 1,
        "ports": [
            {"name": "a", "ingress": "8Mbit", "egress": "16Mbit"},
            {"name": "b", "ingress": "1Gbit", "egress": "1Gbit"},
        ],
        "coflows": [
            {
                "id": "etl",
                "release": 0.5,
                "weight": 2,
                "flows": [{"src": 0, "dst": 1, "size": 4000000}, {"src": 1, "dst": 1, "size": 10}],
            }
        ],
    }
    write_workload(read(JSON), tmp_path / "out.json")
    assert to_document(read(JSON)) == json.loads((tmp_path / "out.json").read_text()) == stored
    assert content(from_document(stored)) == content(read(JSON))


def test_short_forms():
    assert read(document(ports=4, rate="1B/s")).fabric == Fabric.uniform(4, 1)
    assert read(document(rate="8Mbit")).fabric == Fabric.uniform(2, 1e6)
    assert read(document({"src": "y", "dst": "x", "size": 1})).fabric.names == ("x", "y")
    assert read(json.dumps([{"id": 7, "flows": [FLOW]}])).ids == ("7",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JSON[:-4], "line 4, column .*: the JSON is cut short"),
        (JSON.replace('"weight"', "weight"), "line 3, column .*: not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        (document(format=4), "format 4, and this cofair reads 1 to 3"),
        ('{"format": 1, "runs": []}', "a saved result"),
        ('{"coflows": [], "coflows": []}', "'coflows' twice"),
        ('{"coflows": []}', "no coflows"),
        (json.dumps([{"id": "a", "flows": [FLOW]}] * 2), r"coflows\[1\]: a second coflow has the id 'a'"),
        (document(coflow={"relase": 1}), r"coflows\[0\]: unknown field 'relase'"),
        (document(coflow={"id": "\ud800"}), "not text"),
        (document(coflow={"weight": True}), "true is not a weight"),
        (document({"src": 0, "dst": 1}), r"coflows\[0\].flows\[0\]: the field 'size' is missing"),
        (document(FLOW | {"size": float("nan")}), r"flows\[0\]: a size must be"),
        (document(FLOW | {"size": 10**400}), "is not a size"),
        (document(FLOW | {"src": True}), "a port is a number or a host name, not true"),
        (document(FLOW | {"src": 0.5}), "0.5 is not a port"),
        (document(ports=1), "port 1 is not one of the 1"),
        (document(ports=10**9), "too many ports"),
        (document(ports=[{"ingress": 1000}, {}]), r"ports\[0\]: the rate '1000' needs a unit"),
        (document(ports=[{"name": "a"}, {"name": "a"}]), "a second port has the name 'a'"),
    ],
    ids=lambda value: value[-40:],
)
def test_refuses_with_the_place_and_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
