import json
import time
from urllib.parse import quote

import pytest
from fake_switch import coflow, running

from cofair.controller.schema import limits
from cofair.workloads.reading.limits import MAX_NAME_LENGTH

GOOD = coflow("good", (0, 1, 1000))


@pytest.fixture
def rig():
    with running() as rig:
        yield rig


@pytest.fixture(scope="module")
def untouched():
    """For requests that must change nothing."""
    with running() as rig:
        yield rig


def post(rig, content, **options):
    return rig.http.post("/v1/coflows", data=content, **{"content_type": "application/json", **options})


def test_a_registration_gives_addresses_and_can_be_repeated(rig):
    first = rig.register(coflow("etl", (0, 2, 4e6), ("host1", "host2", 1.5), (3, 3, 0)))
    assert [(f["src_ip"], f["dst_ip"], f["done"]) for f in first["flows"]] == [
        ("10.0.0.1", "10.1.0.3", False),
        ("10.0.0.2", "10.1.0.3", False),
        ("10.0.0.4", "10.1.0.4", True),
    ]
    assert len({flow["tcp_port"] for flow in first["flows"]}) == 3
    assert rig.register(coflow("etl", (0, 2, 4000000), (1, 2, 1.5), (3, 3, 0), weight=1), 200) == first
    assert rig.register(coflow("etl", (0, 2, 5e6)), 409)["field"] == "id"
    assert rig.http.delete("/v1/coflows/etl").json["state"] == "withdrawn"
    assert rig.http.get("/v1/coflows/etl").status_code == 404
    rig.register(coflow("etl", (0, 2, 5e6)))


def test_each_receiver_gets_consecutive_ports_within_a_list(rig):
    batch = rig.register([coflow(id, (0, 2, 1), (0, 1, 1), (1, 2, 1)) for id in "ab"])
    assert [[f["tcp_port"] - 10_000 for f in c["flows"]] for c in batch] == [[2, 0, 3], [4, 1, 5]]


def test_a_list_is_all_or_nothing_and_starts_together(rig):
    rig.register(GOOD)
    assert rig.register([coflow("new", (0, 1, 5)), coflow("good", (0, 1, 5))], 409)["field"] == "[1].id"
    assert rig.order() == ["good"]
    a, b, _ = rig.register([coflow("a", (0, 1, 5)), coflow("b", (0, 1, 5)), GOOD])
    assert a["start"] == b["start"]


@pytest.mark.parametrize(
    ("body", "field"),
    [
        (coflow("a", (0, 1, float("nan"))), "flows[0].size"),
        (coflow("a", (0, 1, float("inf"))), "flows[0].size"),
        (coflow("a", (0, 1, 1), (0, 1, -1)), "flows[1].size"),
        (coflow("a", (0, 1, 10**400)), "flows[0].size"),
        (coflow("a", (0, 1, 5e-324)), "flows[0].size"),
        (coflow("a", (0, 1, "4MB")), "flows[0].size"),
        (coflow("a", (0, 1, True)), "flows[0].size"),
        (coflow("a", (4, 1, 1)), "flows[0].src"),
        (coflow("a", (-1, 1, 1)), "flows[0].src"),
        (coflow("a", (True, 1, 1)), "flows[0].src"),
        (coflow("a", (0, "nowhere", 1)), "flows[0].dst"),
        (coflow("a", (0, 1, 0)), "flows"),
        (coflow("a"), "flows"),
        (GOOD | {"weight": 0}, "weight"),
        (GOOD | {"start": 2.5}, "start"),
        (GOOD | {"start": time.time() * 1000}, "start"),
        (GOOD | {"wieght": 2}, "wieght"),
        *((GOOD | {"id": id}, "id") for id in ("", " ", "..", 7, "a\nb", "\x1b[2J", "\u202e", "x" * 257)),
        ([GOOD, coflow("b", (0, 9, 1))], "[1].flows[0].dst"),
        ([GOOD, GOOD], "[1].id"),
        ([], None),
        (None, None),
    ],
)
def test_a_bad_field_is_named_and_changes_nothing(untouched, body, field):
    response = post(untouched, json.dumps(body))
    assert (response.status_code, response.json["field"]) == (422, field)
    assert untouched.get("/v1/coflows") == []


@pytest.mark.parametrize(
    ("content", "status"),
    [
        (b"", 400),
        (b'{"id": "a"', 400),
        (b"\xff\xfe", 400),
        (b'{"id": "\\ud800", "flows": []}', 400),
        (b"[" * 1_000_000, 400),
        (b" " * (limits.MAX_BODY_BYTES + 1), 413),
        (b"[" + b"0," * 1_000_000 + b"0]", 422),
        (json.dumps(coflow("a", *[(0, 1, 1)] * (limits.MAX_FLOWS + 1))), 422),
    ],
    ids=lambda value: len(value) if not isinstance(value, int) else None,
)
def test_a_body_past_a_limit_is_refused(untouched, content, status):
    response = post(untouched, content)
    assert response.status_code == status
    assert len(response.json["error"]) < 300


def test_the_largest_facebook_coflow_fits():
    with running(connect=False) as rig:
        flows = rig.register(coflow("huge", *[(n % 4, n % 3, 2**20) for n in range(21_170)]))["flows"]
        assert len({flow["tcp_port"] for flow in flows}) == 21_170
        assert max(flow["tcp_port"] for flow in flows) < 32_768


def test_live_coflows_and_flows_are_limited(rig, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LIVE_COFLOWS", 2)
    monkeypatch.setattr(limits, "MAX_FLOWS", 3)
    rig.register(GOOD)
    assert "flows are live" in rig.register(coflow("a", *[(0, 1, 1)] * 3), 429)["error"]
    rig.register(coflow("a", (0, 1, 1)))
    assert "coflows are live" in rig.register(coflow("b", (0, 1, 1)), 429)["error"]
    rig.register(GOOD, 200)


@pytest.mark.parametrize(
    "id",
    [
        "a/b",
        "/a//b/",
        "x/flows/0/done",
        "%2F",
        "a b?c#d",
        "'); DROP TABLE coflow;--",
        '"} 1 {x',
        "[red]é日本",
    ],
)
def test_an_id_is_text(rig, id):
    path = quote(id, safe="")
    rig.register(coflow(id, (0, 1, 1000)))
    assert rig.get(f"/v1/coflows/{path}")["id"] == id
    assert rig.done(path) == {"id": id, "flow": 0, "state": "finished"}
    assert id not in rig.http.get("/metrics").text
    assert rig.http.delete(f"/v1/coflows/{path}").status_code == 200


@pytest.mark.parametrize(
    ("n", "status"), [("1", 404), ("-1", 422), ("x", 422), ("²", 422), ("9" * 5000, 422)]
)
def test_a_flow_that_is_not_there_is_named(rig, n, status):
    rig.register(GOOD)
    response = rig.http.post(f"/v1/coflows/good/flows/{n}/done")
    assert (response.status_code, response.json["field"]) == (status, "n")


@pytest.mark.parametrize(
    ("body", "field", "words"),
    [
        ({"scheduler": "nope"}, "scheduler", "sincronia"),
        ({"scheduler": "varys"}, "scheduler", "no pacing"),
        ({"scheduler": "optimal"}, "scheduler", "simulator"),
        ({"phi": "big"}, "phi", "volume"),
        ({"slowdown": "soon"}, "slowdown", "min"),
        ({"slowdown": float("nan")}, "slowdown", "nan"),
    ],
)
def test_a_bad_policy_is_refused(untouched, body, field, words):
    response = untouched.http.put("/v1/policy", data=json.dumps(body), content_type="application/json")
    assert (response.status_code, response.json["field"]) == (422, field)
    assert words in response.json["error"]


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"headers": {"Host": "rebound.example:8080"}}, 403),
        ({"headers": {"Host": "127.0.0.1.example"}}, 403),
        ({"headers": {"Origin": "http://page.example"}}, 403),
        ({"headers": {"Origin": "null"}}, 403),
        ({"content_type": "text/plain"}, 415),
        ({"content_type": "application/x-www-form-urlencoded"}, 415),
        ({"content_type": None}, 415),
    ],
)
def test_a_web_page_cannot_drive_the_api(untouched, options, status):
    assert post(untouched, json.dumps(GOOD), **options).status_code == status
    assert untouched.get("/v1/coflows") == []


def test_a_web_page_cannot_end_a_flow(rig):
    rig.register(GOOD)
    path = "/v1/coflows/good/flows/0/done"
    assert rig.http.post(path, headers={"Origin": "http://page.example"}).status_code == 403
    assert rig.http.post(path, content_type="text/plain").status_code == 415
    assert rig.order() == ["good"]
    assert rig.http.post(path, headers={"Host": "[::1]:8080"}).status_code == 200


def test_with_a_token_every_route_needs_it():
    with running(token="s3cret") as rig:
        for path in ("/v1/coflows", "/healthz", "/metrics", "/openapi.json", "/nowhere"):
            for header in ("", "Bearer wrong", "Bearer é", "Basic s3cret"):
                assert rig.http.get(path, headers={"Authorization": header}).status_code == 401
        headers = {"Authorization": "Bearer s3cret", "Host": "controller.example"}
        assert rig.http.get("/v1/coflows", headers=headers).status_code == 200


def test_the_schema_has_every_route(untouched):
    paths = untouched.get("/openapi.json")["paths"].values()
    documented = {
        item["operationId"] for path in paths for name, item in path.items() if name != "parameters"
    }
    assert documented == set(untouched.app.view_functions)


def test_with_its_serial_a_request_can_be_repeated_and_spares_a_later_coflow(rig):
    finished = rig.register(GOOD)["serial"]
    rig.done("good")
    withdrawn = rig.register(GOOD)["serial"]
    for _ in range(2):
        assert rig.http.delete(f"/v1/coflows/good?serial={withdrawn}").json["state"] == "withdrawn"
    latest = rig.register(GOOD)["serial"]
    assert rig.http.post(f"/v1/coflows/good/flows/0/done?serial={finished}").json["state"] == "finished"
    assert rig.http.delete(f"/v1/coflows/good?serial={withdrawn}").json["serial"] == withdrawn
    for path, status in (
        (f"good?serial={latest + 1}", 404),
        (f"b?serial={latest}", 404),
        ("good?serial=", 422),
    ):
        refusal = rig.http.delete(f"/v1/coflows/{path}")
        assert (refusal.status_code, refusal.json["field"]) == (status, "serial")
    assert [(c["serial"], c["state"]) for c in rig.get("/v1/coflows?ended=true")] == [(latest, "running")]


def test_the_longest_id_of_a_workload_can_be_registered(rig):
    assert limits.MAX_ID_LENGTH == MAX_NAME_LENGTH == 256
    assert rig.register(coflow("é" * 256, (0, 1, 1000)))["installed"]
    assert rig.done("é" * 256)["state"] == "finished"
