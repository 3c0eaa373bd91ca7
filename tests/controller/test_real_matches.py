"""Flows with their own match, on a real Open vSwitch under a controller of its own."""

import socket
import threading
import time

import pytest
from real_switch import CONTROLLER, assert_table_is_as_computed, controller, run_inside, write_fabric
from waiting import eventually

from cofair.controller import Match
from cofair.topologies.bigswitch import BigSwitch
from cofair.topologies.hosts import call_on
from cofair.topologies.ovs import vsctl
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


def register_on_a_used_connection(folder):
    with (
        BigSwitch(SPEC, controller="tcp:127.0.0.1:6653"),
        controller(CONTROLLER, "--fabric", write_fabric(SPEC, folder)) as (_, client),
    ):
        vsctl("remove", "Open_vSwitch", ".", "other_config", "max-revalidator")  # as on a user's switch
        eventually(lambda: client.health().switch_connected, 20)
        listener = call_on("h1", lambda: socket.create_server(("", 9000)))
        sender = call_on("h0", lambda: socket.create_connection(("10.0.1.1", 9000), 10, ("", 7100)))
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        receiver = listener.accept()[0]

        def send(packets):
            for _ in range(packets):
                sender.sendall(bytes(1000))
                assert len(receiver.recv(1000, socket.MSG_WAITALL)) == 1000
                time.sleep(0.002)

        def register(id, **more):
            flows = [{"src": 0, "dst": 1, "size": 50_000, "match": MATCH}]
            return client.register({"id": id, "flows": flows, **more})

        def assert_counts_from_now(id):
            send(1)
            assert eventually(lambda: client.coflow(id).sent) == 1000

        send(50)
        register("first")
        assert_counts_from_now("first")

        register("second")
        send(40)
        client.flow_done("first", 0)
        assert_counts_from_now("second")
        client.withdraw("second")

        start = register("later", start=time.time() + 1).start
        send(50)
        assert time.time() < start - 0.1
        eventually(lambda: time.time() > start + 0.1)
        assert_counts_from_now("later")
        assert_table_is_as_computed(client, folder)


@pytest.mark.testbed  # timed, since the switch must make its pass within milliseconds
def test_bytes_that_were_sent_before_a_flow_are_not_credited_to_it(tmp_path):
    run_inside(register_on_a_used_connection, tmp_path)
