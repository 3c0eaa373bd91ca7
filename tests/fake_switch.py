"""A flow table that takes the controller's real OpenFlow bytes, and says where a packet would go."""

import functools
import itertools
import queue
import resource
import struct
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace

from os_ken.ofproto import ofproto_parser
from os_ken.ofproto import ofproto_v1_3 as ofproto
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc
from waiting import eventually

from cofair.controller.openflow.driver import Driver
from cofair.controller.schema.fabric_file import Layout
from cofair.controller.state import chores
from cofair.controller.state.core import Core
from cofair.controller.web.api import create_api
from cofair.controller.web.service import Service
from cofair.scheduler.run import registry


def make_layout(ports=4, *, rate="10Mbit", pacing=False, **settings):
    return Layout(
        pacing=pacing,
        ports=[
            {
                "name": f"host{n}",
                "sender": {"ip": f"10.0.0.{n + 1}", "ofport": 1 + n},
                "receiver": {"ip": f"10.1.0.{n + 1}", "ofport": 101 + n},
                "ingress": rate,
                "egress": rate,
                "pacer": f"in{n}" if pacing else None,
            }
            for n in range(ports)
        ],
        **settings,
    )


def coflow(id, *flows, **more):
    return {"id": id, "flows": [{"src": s, "dst": d, "size": size} for s, d, size in flows], **more}


@dataclass
class Entry:
    cookie: int
    actions: list
    packet_count: int = 0
    byte_count: int = 0

    def statistics(self, priority, match):
        content = _encoded(match, tuple(self.actions))
        figures = 0, 0, 0, priority, 0, 0, 0, self.cookie, self.packet_count, self.byte_count
        return struct.pack(ofproto.OFP_FLOW_STATS_0_PACK_STR, 48 + len(content), *figures) + content


@functools.lru_cache(4096)
def _encoded(match, actions):
    content = bytearray()
    length = parser.OFPMatch(**dict(match)).serialize(content, 0)
    parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, list(actions)).serialize(content, length)
    return bytes(content)


class FakeSwitch:
    def __init__(self, layout):
        self.layout = layout
        self.entries = {}  # by (priority, match)
        self.queues = {(p.receiver.ofport, q) for p in layout.ports for q in range(layout.classes + 1)}
        self.room = None  # how many rules fit
        self.refuses = lambda mod: False  # as Open vSwitch does, it then commits the rest of the bundle
        self.uncounted = 0, 0  # packets and bytes in the datapath's cache, which each new flow's rule gets
        self.commit_s = 0.0
        self.silent = False
        self.bundles = []  # the flow-mods of each commit
        self.datapath = None
        self._open = []
        self._lock = threading.RLock()

    def connect(self, rig, wait=True):
        self._rig, self.datapath = rig, Datapath(self)
        rig.in_loop(rig.driver.see, self.datapath, True)
        eventually(lambda: rig.core.connected or not wait)

    def disconnect(self):
        self._rig.in_loop(self._rig.driver.see, self.datapath, False)

    def receive(self, datapath, content):
        with self._lock:
            while content and not self.silent:
                _, kind, length, xid = ofproto_parser.header(content)
                message, content = content[:length], content[length:]
                if kind == ofproto.OFPT_EXPERIMENTER:
                    subtype, _, control, flags = struct.unpack_from("!IIHH", message, 12)
                    assert flags & ofproto.ONF_BF_ATOMIC
                    if subtype == ofproto.ONF_ET_BUNDLE_ADD_MESSAGE:
                        inner = message[24:]
                        mod = ofproto_parser.msg(datapath, *ofproto_parser.header(inner), inner)
                        if self.refuses(mod):
                            bad = ofproto.OFPET_BAD_ACTION, ofproto.OFPBAC_BAD_OUT_PORT
                            self._reply(parser.OFPErrorMsg(datapath, *bad), xid)
                        else:
                            self._open.append(mod)
                    elif control == ofproto.ONF_BCT_COMMIT_REQUEST:
                        self._commit(self._open, xid)
                    else:
                        self._open = []
                elif kind == ofproto.OFPT_BARRIER_REQUEST:
                    self._reply(parser.OFPBarrierReply(datapath), xid)
                else:
                    assert kind == ofproto.OFPT_MULTIPART_REQUEST
                    self._statistics(message, xid)

    def _reply(self, message, xid):
        message.xid = xid
        self._rig.core.loop.post(self._rig.driver.receive, message, time.monotonic())

    def _commit(self, mods, xid):
        time.sleep(self.commit_s)
        entries = dict(self.entries)
        for mod in mods:
            if mod.command == ofproto.OFPFC_DELETE:
                mask = mod.cookie_mask
                entries = {key: e for key, e in entries.items() if e.cookie & mask != mod.cookie & mask}
            else:
                assert mod.command == ofproto.OFPFC_ADD
                key = mod.priority, frozenset(mod.match.items())
                counts = self.uncounted if "ipv4_src" in mod.match else ()
                if old := entries.get(key):
                    is_reset = mod.flags & ofproto.OFPFF_RESET_COUNTS
                    counts = () if is_reset else (old.packet_count, old.byte_count)
                entries[key] = Entry(mod.cookie, mod.instructions[0].actions, *counts)
        if self.room is not None and len(entries) > self.room:
            full = ofproto.OFPET_FLOW_MOD_FAILED, ofproto.OFPFMFC_TABLE_FULL
            self._reply(parser.OFPErrorMsg(self.datapath, *full), xid)
        else:
            self.entries = entries
            self.bundles.append(mods)

    def _statistics(self, message, xid):
        if struct.unpack_from("!H", message, 8)[0] == ofproto.OFPMP_QUEUE:
            [asked] = struct.unpack_from("!I", message, 16)
            body = [SimpleNamespace(queue_id=n) for port, n in list(self.queues) if port == asked]
            self._reply(parser.OFPMultipartReply(self.datapath, body, 0), xid)
            return
        cookie, mask = struct.unpack_from("!QQ", message, 32)
        body = [
            e.statistics(*key) for key, e in list(self.entries.items()) if e.cookie & mask == cookie & mask
        ]
        for part, flags in ((body[:1], ofproto.OFPMPF_REPLY_MORE), (body[1:], 0)):
            reply = parser.OFPFlowStatsReply(self.datapath, flags=flags)
            reply.buf = bytes(16) + b"".join(part)
            reply.msg_len = len(reply.buf)
            self._reply(reply, xid)

    def _lookup(self, flow):
        packet = {
            "in_port": self.layout.ports[flow["src"]].sender.ofport,
            "eth_type": 0x0800,
            "ip_proto": 6,
            "ipv4_src": flow["src_ip"],
            "ipv4_dst": flow["dst_ip"],
            "tcp_dst": flow["tcp_port"],
        }
        return self.entries[
            max((key for key in self.entries if key[1] <= packet.items()), key=lambda k: k[0])
        ]

    def classes(self, flow):
        """The ingress and egress class that a packet of this registered flow is given."""
        with self._lock:
            *marks, enqueue, output = self._lookup(flow).actions
        assert output.port == self.layout.ports[flow["dst"]].receiver.ofport
        classes = 0, 0
        for mark in marks:
            if mark.key == "ip_dscp":
                classes = divmod(mark.value, 8)
            else:
                mac = bytes.fromhex(mark.value.replace(":", ""))
                assert (mac[:2], int.from_bytes(mac[4:], "big")) == (b"\x02\xcf", flow["tcp_port"])
                classes = mac[2], mac[3]
        assert enqueue.queue_id == classes[1]
        return classes

    def carry(self, flow, payload):
        packets = -(-payload // self.layout.mss)
        with self._lock:
            entry = self._lookup(flow)
            entry.packet_count += packets
            entry.byte_count += payload + packets * self.layout.header_bytes

    def flow_rules(self):
        return [entry for (_, match), entry in self.entries.items() if "tcp_dst" in dict(match)]


class Datapath(ProtocolDesc):
    def __init__(self, switch):
        super().__init__(ofproto.OFP_VERSION)
        self.id, self.address = 1, ("127.0.0.1", 6653)
        self.ports = {
            n: SimpleNamespace(name=b"eth%d" % n, config=0, state=0) for n in switch.layout.hosts().values()
        }
        self._switch, self._xids, self._sent = switch, itertools.count(1), queue.SimpleQueue()
        self.socket = SimpleNamespace(shutdown=lambda how: self._sent.put(None))
        self._thread = threading.Thread(target=self._deliver, daemon=True)
        self._thread.start()

    def _deliver(self):
        for content in iter(self._sent.get, None):
            self._switch.receive(self, content)

    def close(self):
        self._sent.put(None)
        self._thread.join()

    def set_xid(self, message):
        message.set_xid(next(self._xids))
        return message.xid

    def send(self, content):
        self._sent.put(bytes(content))


def plug_in(monkeypatch, plugin):
    """Make a `Scheduler` known by its name, as if it were installed."""
    point = SimpleNamespace(load=lambda: plugin, name=plugin.name, value=plugin.name)
    monkeypatch.setattr(registry, "_plugins", lambda: {plugin.name: point})


@contextmanager
def files_limited_to(size):
    """As a full disk: no file of this process can be written beyond `size` bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


class Rig:
    """The service and its API in this process, with a fake switch."""

    def __init__(self, service, driver, switch, token):
        self.service, self.core, self.driver, self.switch = service, service.core, driver, switch
        self.app = create_api(service, token)
        self.http = self.app.test_client()

    def in_loop(self, function, *arguments):
        async def task():
            return function(*arguments)

        return self.core.loop.call(task())

    def register(self, body, status=201):
        response = self.http.post("/v1/coflows", json=body)
        assert response.status_code == status, response.text
        return response.json

    def done(self, id, n=0):
        response = self.http.post(f"/v1/coflows/{id}/flows/{n}/done")
        assert response.status_code == 200, response.text
        return response.json

    def get(self, path):
        response = self.http.get(path)
        assert response.status_code == 200, response.text
        return response.json

    def order(self):
        return self.get("/v1/schedule")["order"]

    def metric(self, name, **labels):
        return self.service.metrics.registry.get_sample_value(name, labels)


@contextmanager
def running(
    layout=None, *, switch=None, connect=True, state=None, token=None, expire_s=60.0, journal=None, **policy
):
    layout = layout or make_layout()
    core, switch = Core(layout, policy, state, 1.0, journal), switch or FakeSwitch(layout)
    try:
        rig = Rig(Service(core), Driver(core, expire_s), switch, token)
        rig.service.start()
        chores.begin(core, *rig.driver.chores)
        if connect:
            switch.connect(rig)
        yield rig
    finally:
        core.close()
        if switch.datapath:
            switch.datapath.close()
