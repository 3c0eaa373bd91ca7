"""Flows with their own match, on a real Open vSwitch under a controller of its own."""

import socket
import threading

import pytest
from real_switch import CONTROLLER, assert_table_is_as_computed, controller, run_inside, write_fabric
from waiting import eventually

from cofair.controller import Match
from cofair.topologies.bigswitch import BigSwitch
from cofair.topologies.hosts import call_on
from cofair.topologies.spec import SwitchSpec

SPEC = SwitchSpec.uniform(2, 1.25e6, classes=7, duplex=True)
MATCH = {"src_ip": "10.0.0.1", "dst_ip": "10.0.1.1", "src_port": 7100}


def share_a_connection_across_a_restart(folder):
    options = "--fabric", write_fabric(SPEC, folder), "--state", folder / "state"
    with BigSwitch(SPEC, controller="tcp:127.0.0.1:6653"):
        with controller(CONTROLLER, *options) as (_, client):
            eventually(lambda: client.health().switch_connected, 20)
            listener = call_on("h1", lambda: socket.create_server(("", 9000)))
            sender = call_on("h0", lambda: socket.create_connection(("10.0.1.1", 9000), 10, ("", 7100)))
            receiver = listener.accept()[0]

            def send(size):
                threading.Thread(target=sender.sendall, args=(bytes(size),)).start()
                assert len(receiver.recv(size, socket.MSG_WAITALL)) == size

            for id, more in (("first", {}), ("second", {}), ("elsewhere", {"dst_port": 9001})):
                client.register(
                    {"id": id, "flows": [{"src": 0, "dst": 1, "size": 1e6, "match": MATCH | more}]}
                )
            send(200_000)
            eventually(lambda: [coflow.sent for coflow in client.coflows()] == [200_000, 0, 0])
            assert_table_is_as_computed(client, folder)

        with controller(CONTROLLER, *options) as (_, client):
            assert_table_is_as_computed(client, folder)
            assert client.coflow("second").flows[0].match == Match(**MATCH)
            client.flow_done("first", 0)
            send(100_000)
            eventually(lambda: [coflow.sent for coflow in client.coflows()] == [100_000, 0])
            assert_table_is_as_computed(client, folder)
            assert "cofair_table_repairs_total 0.0" in client.metrics()


@pytest.mark.testbed
def test_successive_coflows_share_a_connection_across_a_restart(tmp_path):
    run_inside(share_a_connection_across_a_restart, tmp_path)
