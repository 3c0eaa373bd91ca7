"""What a Big Switch is made of, apart from running it: ports, rates, addresses and packet sizes."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ..scheduler.model.workload import Fabric
from ..scheduler.support.errors import InputError
from ..scheduler.support.marks import DSCP

BRIDGE = "s1"
MAX_PORTS = 150
# Seven HTB levels of eight priorities each, less class 0, which is for traffic that no rule names.
MAX_CLASSES = 55
MIN_MTU, MAX_MTU = 576, 9000
MIN_RATE = 12_500  # 100 kbit/s
MAX_RATE = 12.5e9  # 100 Gbit/s

ETHERNET_BYTES = 14
TCP_IP_BYTES = 40
TIMESTAMP_BYTES = 12  # the one TCP option in a stock sender's data; the ideal transport has none

IDEAL = "ideal"
DEFAULT_BUFFER = 100
MAX_BUFFER = 100_000
JOB_NUMBERS = range(2, 255)  # the last byte of a pod's address
DATAPATHS = ("userspace", "kernel")

# A busy hypervisor takes a core away for 10 to 20 ms at a time. A flow's window keeps its link busy through
# such a pause, and a link's burst lets it make the pause up. The price: an idle link starts a burst ahead.
WINDOW_SECONDS = 0.020
BURST_SECONDS = 0.012
# A starved flow has lost nothing: its packets are queued. A timeout would only send them twice.
RETRANSMIT_SECONDS = 10
MAX_RETRANSMIT_SECONDS = 120  # the longest that Linux waits


def _chosen(default: Any, help: str, **flag: Any) -> Any:
    """A field that users set. It is a flag of `compare` and `testbed`, and a setting of a measured study."""
    return field(default=default, metadata={"help": help, **flag})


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
        tcp: The hosts' transport. `ideal` has a fixed window, and queues that never drop. Any other name,
            such as `cubic` or `bbr`, is that congestion control with the kernel's own settings.
        buffer: The packets that each class's queue holds. It is 100 by default, and None for `ideal`.
        datapath: Where Open vSwitch forwards packets: `userspace` or `kernel`.
        retransmit_seconds: How long the ideal transport waits before it sends a packet again, from 10 to 120.
        duplex: Put one host on each port, `h0` and up, which both sends and receives. Real jobs need this.

    Raises:
        InputError: A value is out of range. A link runs at 100 kbit/s to 100 Gbit/s.
    """

    ingress: tuple[float, ...]
    egress: tuple[float, ...]
    mtu: int = 1500
    classes: int = _chosen(MAX_CLASSES, "Priority classes on a link; hardware often has 7.", most=MAX_CLASSES)
    tcp: str = _chosen(
        IDEAL,
        "A fixed window with no loss, or a congestion control with the kernel's own settings.",
        metavar="ideal|reno|cubic|bbr|NAME",
    )
    buffer: int | None = _chosen(
        None,
        f"The size of each queue, for a --tcp other than ideal.  [default: {DEFAULT_BUFFER}]",
        metavar="PACKETS",
        type=int,
    )
    datapath: str = _chosen("userspace", "Where Open vSwitch forwards packets.", choices=DATAPATHS)
    retransmit_seconds: int = RETRANSMIT_SECONDS
    duplex: bool = False

    def __post_init__(self) -> None:
        self._settle_transport()
        if self.datapath not in DATAPATHS:
            raise InputError(f"the datapath is userspace or kernel, not {self.datapath!r}")
        if not 1 <= self.ports <= MAX_PORTS:
            raise InputError(
                f"the testbed has 1 to {MAX_PORTS} ports, not {self.ports}; "
                "`cofair convert --ports` folds a workload onto fewer"
            )
        if self.duplex and self.ports < 2:
            raise InputError("a duplex testbed has at least 2 ports: a host does not send to itself")
        if self.duplex and self.datapath == "kernel":  # where `set_queue` would overrule the queues' filters
            raise InputError("a duplex testbed runs on the userspace datapath only")
        if not 1 <= self.classes <= MAX_CLASSES:
            raise InputError(f"the testbed has 1 to {MAX_CLASSES} classes, not {self.classes}")
        if not MIN_MTU <= self.mtu <= MAX_MTU:
            raise InputError(f"the MTU must be from {MIN_MTU} to {MAX_MTU}, not {self.mtu}")
        for rate in self.fabric.capacity:
            if not MIN_RATE <= rate <= MAX_RATE:
                raise InputError(f"a testbed link runs at 100kbit to 100Gbit, not {rate * 8:g} bit/s")

    def _settle_transport(self) -> None:
        if not re.fullmatch(r"\w{1,15}", self.tcp, re.ASCII):
            raise InputError(f"{self.tcp!r} is not ideal or the name of a congestion control, such as cubic")
        if self.retransmit_seconds not in range(RETRANSMIT_SECONDS, MAX_RETRANSMIT_SECONDS + 1):
            raise InputError(f"the timeout is 10 to 120 whole seconds, not {self.retransmit_seconds!r}")
        if self.is_ideal:
            if self.buffer is not None:
                raise InputError(
                    "the ideal transport's queues never drop: a buffer needs --tcp, such as cubic"
                )
        elif self.buffer is None:
            object.__setattr__(self, "buffer", DEFAULT_BUFFER)
        elif not isinstance(self.buffer, int) or not 1 <= self.buffer <= MAX_BUFFER:
            raise InputError(f"a buffer holds 1 to {MAX_BUFFER:,} packets, not {self.buffer!r}")

    @classmethod
    def uniform(
        cls,
        ports: int,
        rate: float,
        *,
        mtu: int = 1500,
        classes: int = MAX_CLASSES,
        tcp: str = IDEAL,
        buffer: int | None = None,
        datapath: str = "userspace",
        duplex: bool = False,
    ) -> SwitchSpec:
        """A switch with `ports` senders and receivers, whose links all carry `rate` bytes per second."""
        return cls((rate,) * ports, (rate,) * ports, mtu, classes, tcp, buffer, datapath, duplex=duplex)

    @property
    def ports(self) -> int:
        """M: the number of senders, and of receivers."""
        return len(self.ingress)

    @property
    def fabric(self) -> Fabric:
        """The capacities, as the schedulers and the simulator take them."""
        return Fabric(self.ingress, self.egress)

    @property
    def hosts(self) -> dict[str, str]:
        """The address of each host by its name, in the order of their OpenFlow ports, which start at 1."""
        sides = (self.sender, self.sender_ip), (self.receiver, self.receiver_ip)
        return {name(port): address(port) for name, address in sides for port in range(self.ports)}

    def sender(self, port: int) -> str:
        """The name of the host that sends from this port."""
        return f"h{port}" if self.duplex else sender(port)

    def receiver(self, port: int) -> str:
        """The name of the host that receives at this port."""
        return f"h{port}" if self.duplex else receiver(port)

    def sender_ip(self, port: int) -> str:
        """The address of the host that sends from this port."""
        return duplex_ip(port) if self.duplex else sender_ip(port)

    def receiver_ip(self, port: int) -> str:
        """The address of the host that receives at this port."""
        return duplex_ip(port) if self.duplex else receiver_ip(port)

    @property
    def is_ideal(self) -> bool:
        """Whether the hosts run the idealised transport, and not a stock TCP."""
        return self.tcp == IDEAL

    @property
    def mss(self) -> int:
        """The bytes of payload in a full packet."""
        return self.mtu - TCP_IP_BYTES - (0 if self.is_ideal else TIMESTAMP_BYTES)

    @property
    def frame_bytes(self) -> int:
        """The bytes that a full packet takes on a link, with its Ethernet header."""
        return self.mtu + ETHERNET_BYTES

    @property
    def marking(self) -> str:
        """Where a rule writes a packet's two classes. DSCP has room for 7 a side; more need the MAC."""
        return "dscp" if self.classes <= DSCP.most_classes else "mac"

    @property
    def window_packets(self) -> int:
        """A window that keeps a link busy, with no more to wait in a queue. Every ideal flow has it."""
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
        ofports = {address: 1 + n for n, address in enumerate(self.hosts.values())}

        def host(port: int, address: str) -> dict[str, Any]:
            pods = {"subnet": f"{duplex_ip(port, 0)}/24"} if self.duplex else {}
            return {"ip": address, "ofport": ofports[address], **pods}

        return {
            "format": 1,
            "classes": self.classes,
            "marking": self.marking,
            "header_bytes": self.frame_bytes - self.mss,
            "mss": self.mss,
            "window_bytes": self.window_packets * self.mss,
            "buffer_packets": self.buffer,
            "pacing": True,
            "check_queues": False,  # the testbed reads them back itself, once it has built them
            "ports": [
                {
                    "name": str(port),
                    "sender": host(port, self.sender_ip(port)),
                    "receiver": host(port, self.receiver_ip(port)),
                    "ingress": f"{self.ingress[port]!r}B/s",
                    "egress": f"{self.egress[port]!r}B/s",
                    "pacer": ingress_device(port),
                }
                for port in range(self.ports)
            ],
        }


CHOSEN = {one.name: one for one in fields(SwitchSpec) if one.metadata}


def usual_mtu(rate: float) -> int:
    """Above 25 Mbit/s, full links of ordinary packets are more than the userspace datapath carries."""
    return 1500 if rate <= 25e6 / 8 else 9000


def sender(port: int) -> str:
    return f"tx{port}"


def receiver(port: int) -> str:
    return f"rx{port}"


def sender_ip(port: int) -> str:
    return f"10.0.0.{port + 1}"


def receiver_ip(port: int) -> str:
    return f"10.1.0.{port + 1}"


def duplex_ip(port: int, job: int = 1) -> str:
    """A duplex host's own address, or that of a job's pod on it."""
    return f"10.0.{port}.{job}"


def bridge_device(host: str) -> str:
    return f"{BRIDGE}-{host}"


def ingress_device(port: int) -> str:
    """The IFB device that holds the port's ingress queues."""
    return f"in{port}"


def egress_device(spec: SwitchSpec, port: int) -> str:
    return bridge_device(spec.receiver(port))


def entry_device(spec: SwitchSpec, port: int) -> str:
    """Where the port's packets enter the switch. On a duplex switch it is also the egress device."""
    return bridge_device(spec.sender(port))


def pod_name(job: int, port: int) -> str:
    """That of its network namespace, and its hostname."""
    return f"j{job}h{port}"


def pod_folder(job: int) -> Path:
    """Inside the testbed, and gone with the job."""
    return Path(f"/run/job{job}")
