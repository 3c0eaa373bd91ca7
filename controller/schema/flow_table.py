"""The flow table as plain data: what each rule matches and does, apart from how it is sent."""

from __future__ import annotations

from ipaddress import IPv4Network
from typing import NamedTuple

from ...scheduler.support.marks import DSCP, MAC
from .fabric_file import Layout
from .replies import Match

# The top 16 bits of a cookie say that a rule is ours, and no other rule is ever touched. The rest is
# the coflow's serial and the flow's TCP port, or a flag and the address of a forwarding rule.
COOKIE_TAG = 0xC0FA << 48
COOKIE_MASK = 0xFFFF << 48
SERIALS = 2**31
_FORWARDING = 1 << 47

# Where matches overlap, a destination port goes before a source port, and either before addresses alone.
FLOW_PRIORITY = 30_000
LEAST_FLOW_PRIORITY = FLOW_PRIORITY - 2
FORWARDING_PRIORITY = 10


class Rule(NamedTuple):
    cookie: int
    priority: int
    dst_ip: str  # or a subnet, in a forwarding rule
    out_port: int
    queue: int = 0
    dscp: int | None = None
    eth_src: bytes | None = None
    # A flow's rule matches these too. A forwarding rule has no `src_ip`. A port of 0 is any.
    in_port: int = 0
    src_ip: str = ""
    tcp_port: int = 0
    src_port: int = 0

    def __str__(self) -> str:
        """In the syntax of ovs-ofctl."""
        match = f"ip,nw_dst={self.dst_ip}"
        if self.src_ip:
            match = f"tcp,in_port={self.in_port},nw_src={self.src_ip},nw_dst={self.dst_ip}"
            match += f",tp_src={self.src_port}" * bool(self.src_port)
            match += f",tp_dst={self.tcp_port}" * bool(self.tcp_port)
        actions = [f"set_queue:{self.queue}", f"output:{self.out_port}"]
        if self.dscp is not None:
            actions.insert(0, f"set_field:{self.dscp}->ip_dscp")
        if self.eth_src is not None:
            actions.insert(0, f"set_field:{self.eth_src.hex(':')}->eth_src")
        return f"cookie={self.cookie:#x},priority={self.priority},{match} actions={','.join(actions)}"


def flow_cookie(serial: int, tcp_port: int) -> int:
    return COOKIE_TAG | (serial % SERIALS) << 16 | tcp_port


def flow_rule(
    layout: Layout,
    cookie: int,
    src: int,
    dst: int,
    tcp_port: int,
    ingress_class: int,
    egress_class: int,
    match: Match | None = None,
) -> Rule:
    """`set_queue` names only the egress queue, and the userspace datapath ignores it: so mark as well."""
    sender, receiver = layout.ports[src].sender, layout.ports[dst].receiver
    dscp = eth_src = None
    if layout.marking == "dscp":
        dscp = DSCP.word(ingress_class, egress_class) >> DSCP.egress_shift
    else:
        eth_src = (MAC.word(ingress_class, egress_class) << 16 | tcp_port).to_bytes(6, "big")
    rule = Rule(
        cookie,
        FLOW_PRIORITY,
        receiver.ip,
        receiver.ofport,
        egress_class,
        dscp,
        eth_src,
        sender.ofport,
        sender.ip,
        tcp_port,
    )
    if not match:
        return rule
    return rule._replace(
        priority=LEAST_FLOW_PRIORITY + 2 * bool(match.dst_port) + bool(match.src_port),
        src_ip=match.src_ip,
        dst_ip=match.dst_ip,
        src_port=match.src_port or 0,
        tcp_port=match.dst_port or 0,
    )


def forwarding_rules(layout: Layout) -> list[Rule]:
    """Class 0 for everything else. The DSCP is cleared, or a host could choose its own class."""
    dscp = 0 if layout.marking == "dscp" else None
    return [
        Rule(_forwarding_cookie(IPv4Network(route)), FORWARDING_PRIORITY, route, ofport, dscp=dscp)
        for route, ofport in layout.routes().items()
    ]


def _forwarding_cookie(route: IPv4Network) -> int:
    return COOKIE_TAG | _FORWARDING | (32 - route.prefixlen) << 32 | int(route.network_address)
