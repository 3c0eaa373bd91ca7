"""The `--fabric` file: which hosts hang on which switch ports, how fast they are, and what queues exist."""

from __future__ import annotations

from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from ...scheduler.model.workload import Fabric
from ...scheduler.support.marks import DSCP
from ...scheduler.support.units import parse_rate
from .limits import MAX_ID_LENGTH, MAX_LAYOUT_BYTES, MAX_PORTS
from .text import read_json_file

DSCP_CLASSES = DSCP.most_classes


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Host(_Part):
    """A host's address, and the OpenFlow port that it hangs on. `subnet` holds any more of its addresses."""

    ip: str
    ofport: Annotated[int, Field(ge=1, le=0xFFFFFF00, strict=True)]
    subnet: str | None = None

    @field_validator("ip")
    @classmethod
    def _is_ipv4(cls, ip: str) -> str:
        return str(IPv4Address(ip))

    @field_validator("subnet")
    @classmethod
    def _is_subnet(cls, subnet: str | None) -> str | None:
        if subnet is not None and not 0 < IPv4Network(subnet).prefixlen < 32:
            raise ValueError("a subnet has a prefix of 1 to 31 bits, as in 10.0.1.0/24")
        return subnet and str(IPv4Network(subnet))

    def has(self, ip: str) -> bool:
        return ip == self.ip or bool(self.subnet and IPv4Address(ip) in IPv4Network(self.subnet))


class Port(_Part):
    """One port of the Big Switch. Capacities are goodput, with a unit."""

    name: Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)]
    sender: Host
    receiver: Host
    ingress: str
    egress: str
    pacer: str | None = None

    @field_validator("ingress", "egress", mode="before")
    @classmethod
    def _is_rate(cls, rate: object) -> str:
        parse_rate(str(rate))
        return str(rate)


class Layout(_Part):
    """The switch that the controller drives. docs/deploy/controller.md describes each field."""

    format: Literal[1] = 1
    classes: Annotated[int, Field(ge=1, le=250, strict=True)] = DSCP_CLASSES
    marking: Literal["dscp", "mac"] = "dscp"
    header_bytes: Annotated[int, Field(ge=0, le=1000, strict=True)] = 66
    mss: Annotated[int, Field(ge=1, le=65535, strict=True)] = 1448
    window_bytes: Annotated[int, Field(ge=0, le=10**9, strict=True)] = 0
    buffer_packets: Annotated[int, Field(ge=1, le=10**9, strict=True)] | None = None
    pacing: bool = False
    check_queues: bool = True
    dpid: Annotated[int, Field(ge=0, lt=2**64, strict=True)] | None = None
    ports: Annotated[list[Port], Field(min_length=1, max_length=MAX_PORTS)]

    @model_validator(mode="after")
    def _is_consistent(self) -> Layout:
        if self.marking == "dscp" and self.classes > DSCP_CLASSES:
            raise ValueError(f"marking 'dscp' carries at most {DSCP_CLASSES} classes: use 'mac' for more")
        for what, values in (
            ("name", [port.name for port in self.ports]),
            ("sender ip", [port.sender.ip for port in self.ports]),
            ("receiver ip", [port.receiver.ip for port in self.ports]),
        ):
            if len(set(values)) < len(values):
                raise ValueError(f"two ports have the {what} {max(values, key=values.count)!r}")
        ofports = self.hosts()
        for port in self.ports:
            for host in (port.sender, port.receiver):
                if ofports[host.ip] != host.ofport:
                    raise ValueError(f"{host.ip} cannot be on ofports {host.ofport} and {ofports[host.ip]}")
            if self.pacing and not port.pacer:
                raise ValueError(f"pacing needs a 'pacer' device on every port, and {port.name!r} has none")
        hosts = {host for port in self.ports for host in (port.sender, port.receiver)}
        spans = {
            (IPv4Network(span), host.ofport) for host in hosts for span in (host.ip, host.subnet) if span
        }
        reach, reached_by = -1, min(spans)
        for span, ofport in sorted(spans):
            if int(span[0]) <= reach and ofport != reached_by[1]:
                raise ValueError(f"{reached_by[0]} and {span} overlap, and are on different ofports")
            if int(span[-1]) > reach:
                reach, reached_by = int(span[-1]), (span, ofport)
        return self

    @classmethod
    def uniform(cls, ports: int, rate: str = "1Gbit") -> Layout:
        """Hosts 10.0.0.1, 10.0.0.2, ... on ofports 1, 2, ..., as Mininet's `single` topology has them."""
        hosts = [Host(ip=str(IPv4Address("10.0.0.1") + n), ofport=n + 1) for n in range(ports)]
        return cls(
            ports=[
                Port(name=str(n), sender=host, receiver=host, ingress=rate, egress=rate)
                for n, host in enumerate(hosts)
            ]
        )

    def hosts(self) -> dict[str, int]:
        """The OpenFlow port of every address."""
        return {host.ip: host.ofport for port in self.ports for host in (port.sender, port.receiver)}

    def routes(self) -> dict[str, int]:
        """The OpenFlow port of every address and every subnet."""
        hosts = (host for port in self.ports for host in (port.sender, port.receiver))
        return self.hosts() | {host.subnet: host.ofport for host in hosts if host.subnet}

    def fabric(self) -> Fabric:
        return Fabric(
            tuple(parse_rate(port.ingress) for port in self.ports),
            tuple(parse_rate(port.egress) for port in self.ports),
            tuple(port.name for port in self.ports),
        )


def read_layout(path: str | Path) -> Layout:
    return read_json_file(path, Layout, "fabric file", MAX_LAYOUT_BYTES)
