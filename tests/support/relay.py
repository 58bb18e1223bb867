"""The network between a node and PostgreSQL, with the ways in which it fails."""

import asyncio
from contextlib import suppress
from urllib.parse import parse_qsl, urlsplit


class Relay:
    """Inside `async with`, `url` reaches the same database through a loopback port."""

    def __init__(self, url):
        self._target = urlsplit(url)
        self._links = []
        #: False hangs up on whoever connects.
        self.is_open = True
        #: The next COMMIT gets through, and its answer doesn't.
        self.loses_next_commit = False

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._connect, "127.0.0.1", 0)
        port, target = self._server.sockets[0].getsockname()[1], self._target
        user = "".join(target.netloc.rpartition("@")[:2])
        self.url = f"postgresql://{user}127.0.0.1:{port}{target.path}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        await asyncio.gather(*(link.task for link in self._links))

    def cut(self):
        for link in self._links:
            link.cut()

    def forget(self):
        """As after the server's machine has restarted: a client finds out when it next sends."""
        for link in self._links:
            link.fate = "reset"

    def swallow(self):
        """As after a failover: nothing ever answers on the old connections."""
        for link in self._links:
            link.fate = "silence"

    async def _connect(self, *client):
        if not self.is_open:
            client[1].transport.abort()
            return
        target = self._target
        if folder := dict(parse_qsl(target.query)).get("host"):
            server = await asyncio.open_unix_connection(f"{folder}/.s.PGSQL.{target.port or 5432}")
        else:
            server = await asyncio.open_connection(target.hostname, target.port or 5432)
        self._links.append(link := _Link(client[1], server[1]))
        await asyncio.gather(
            self._carry(link, client[0], server[1]), self._carry(link, server[0], client[1])
        )

    async def _carry(self, link, reader, writer):
        with suppress(OSError):
            while (data := await reader.read(65536)) and link.fate != "reset":
                if link.fate is None:
                    writer.write(data)
                if self.loses_next_commit and b"COMMIT\0" in data:
                    self.loses_next_commit, link.fate = False, "reset"
        link.cut()


class _Link:
    def __init__(self, *writers):
        self._writers = writers
        self.task = asyncio.current_task()
        self.fate = None

    def cut(self):
        for writer in self._writers:
            writer.transport.abort()
