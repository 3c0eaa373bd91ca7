"""What a Big Switch is made of, apart from running it: ports, rates, addresses and packet sizes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ..scheduler.errors import InputError
from ..scheduler.model import Fabric

BRIDGE = "s1"
MAX_PORTS = 150
# Seven HTB levels of eight priorities each, less class 0, which is for traffic that no rule names.
MAX_CLASSES = 55
DSCP_CLASSES = 7
MIN_RATE = 12_500  # 100 kbit/s
MAX_RATE = 12.5e9  # 100 Gbit/s

ETHERNET_BYTES = 14
TCP_IP_BYTES = 40  # the hosts use no TCP options after the handshake

# A busy hypervisor takes a core away for 10 to 20 ms at a time. A flow's window keeps its link busy through
# such a pause, and a link's burst lets it make the pause up. The price: an idle link starts a burst ahead.
WINDOW_SECONDS = 0.020
BURST_SECONDS = 0.012


@dataclass(frozen=True)
class SwitchSpec:
    """A Big Switch of M senders and M receivers, as a description that `Testbed` builds.

    Capacities are goodput in bytes per second: a link is shaped faster by the share of its headers.

    Attributes:
        ingress: The capacity of the link from each sender, for 1 to 150 senders.
        egress: The capacity of the link to each receiver, for as many receivers.
        mtu: The largest IP packet in bytes, from 576 to 9000.
        classes: The priority classes that rules can choose on each link, from 1 to 55. Class 0 comes on top,
            and takes the traffic that no rule names.

    Raises:
        InputError: A value is out of range. A link runs at 100 kbit/s to 100 Gbit/s.
    """

    ingress: tuple[float, ...]
    egress: tuple[float, ...]
    mtu: int = 1500
    classes: int = MAX_CLASSES

    def __post_init__(self) -> None:
        if not 1 <= self.ports <= MAX_PORTS:
            raise InputError(
                f"the testbed has 1 to {MAX_PORTS} ports, not {self.ports}; "
                "`cofair convert --ports` folds a workload onto fewer"
            )
        if not 1 <= self.classes <= MAX_CLASSES:
            raise InputError(f"the testbed has 1 to {MAX_CLASSES} classes, not {self.classes}")
        if not 576 <= self.mtu <= 9000:
            raise InputError(f"the MTU must be from 576 to 9000, not {self.mtu}")
        for rate in self.fabric.capacity:
            if not MIN_RATE <= rate <= MAX_RATE:
                raise InputError(f"a testbed link runs at 100kbit to 100Gbit, not {rate * 8:g} bit/s")

    @classmethod
    def uniform(cls, ports: int, rate: float, *, mtu: int = 1500, classes: int = MAX_CLASSES) -> SwitchSpec:
        """A switch with `ports` senders and receivers, whose links all carry `rate` bytes per second."""
        return cls((rate,) * ports, (rate,) * ports, mtu, classes)

    @property
    def ports(self) -> int:
        """M: the number of senders, and of receivers."""
        return len(self.ingress)

    @property
    def fabric(self) -> Fabric:
        """The capacities, as the schedulers and the simulator take them."""
        return Fabric(self.ingress, self.egress)

    @property
    def mss(self) -> int:
        """The bytes of payload in a full packet."""
        return self.mtu - TCP_IP_BYTES

    @property
    def frame_bytes(self) -> int:
        """The bytes that a full packet takes on a link, with its Ethernet header."""
        return self.mtu + ETHERNET_BYTES

    @property
    def marking(self) -> str:
        """Where a rule writes a packet's two classes. DSCP has room for 7 a side; more need the MAC."""
        return "dscp" if self.classes <= DSCP_CLASSES else "mac"

    @property
    def window_packets(self) -> int:
        """Each flow's congestion window: enough to keep a link busy, and no more to wait in a queue."""
        fastest = max(self.ingress + self.egress)
        return min(max(math.ceil(fastest * WINDOW_SECONDS / self.mss), 4), 64)

    @property
    def window_seconds(self) -> float:
        """How long the fastest link takes to send one window."""
        return self.window_packets * self.mss / max(self.ingress + self.egress)

    def wire_rate(self, goodput: float) -> float:
        """The bytes of full frames that carry `goodput` bytes of payload, both per second."""
        return goodput * self.frame_bytes / self.mss

    def burst_bytes(self, goodput: float) -> int:
        """How far a link of this capacity may send ahead after it was idle: 12 ms, or at least a frame."""
        return max(round(self.wire_rate(goodput) * BURST_SECONDS), self.frame_bytes)

    def layout(self) -> dict[str, Any]:
        """This switch in the form of the controller's `--fabric` file."""
        return {
            "format": 1,
            "classes": self.classes,
            "marking": self.marking,
            "header_bytes": ETHERNET_BYTES + TCP_IP_BYTES,
            "mss": self.mss,
            "window_bytes": self.window_packets * self.mss,
            "pacing": True,
            "check_queues": False,  # the testbed reads them back itself, once it has built them
            "ports": [
                {
                    "name": str(port),
                    "sender": {"ip": sender_ip(port), "ofport": 1 + port},
                    "receiver": {"ip": receiver_ip(port), "ofport": 1 + self.ports + port},
                    "ingress": f"{self.ingress[port]!r}B/s",
                    "egress": f"{self.egress[port]!r}B/s",
                    "pacer": ingress_device(port),
                }
                for port in range(self.ports)
            ],
        }


def sender(port: int) -> str:
    return f"tx{port}"


def receiver(port: int) -> str:
    return f"rx{port}"


def sender_ip(port: int) -> str:
    return f"10.0.0.{port + 1}"


def receiver_ip(port: int) -> str:
    return f"10.1.0.{port + 1}"


def bridge_device(host: str) -> str:
    return f"{BRIDGE}-{host}"


def ingress_device(port: int) -> str:
    """The IFB device that holds the port's ingress queues."""
    return f"in{port}"


def egress_device(port: int) -> str:
    return bridge_device(receiver(port))
