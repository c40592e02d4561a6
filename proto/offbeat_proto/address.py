"""HOST:PORT, as both ends take it."""

import ipaddress
from typing import NamedTuple

from offbeat_proto.errors import InputError

DEFAULT_ADDRESS = "127.0.0.1:50051"


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.strip().rpartition(":")
        if not host or "/" in host or not (port.isascii() and port.isdigit() and int(port) < 2**16):
            raise InputError(f"{text!r} is no address; write HOST:PORT, such as {DEFAULT_ADDRESS}")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"
