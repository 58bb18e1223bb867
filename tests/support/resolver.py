"""Names that resolve as a test says, and never by DNS."""

import socket

from aiohttp.abc import AbstractResolver


class FakeResolver(AbstractResolver):
    """`names` maps a host to its addresses. One given as `(address, port)` overrides the port."""

    def __init__(self, names=None):
        self.names = names or {}

    async def resolve(self, host, port=0, family=socket.AF_UNSPEC):
        if host not in self.names:
            raise OSError(None, "no such name")
        found = [(a, port) if isinstance(a, str) else a for a in self.names[host]]
        return [
            {
                "hostname": host,
                "host": address,
                "port": port,
                "family": socket.AF_INET6 if ":" in address else socket.AF_INET,
                "proto": 0,
                "flags": socket.AI_NUMERICHOST,
            }
            for address, port in found
        ]

    async def close(self):
        pass
