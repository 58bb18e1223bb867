"""`taskbell serve` processes that share a store."""

import asyncio
import itertools
import random
import resource
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from faults.ledger import RunError
from tests.support.servers import ServeProcess

_START_ATTEMPTS = 20


class Node(ServeProcess):
    #: False while a fault has it. As behind a load balancer, it then gets no new requests.
    in_service = False

    async def start(self) -> None:
        """Does a supervisor's job: a node exits if its store is down when it starts."""
        for _ in range(_START_ATTEMPTS):
            with suppress(AssertionError):
                await super().start()
                self.in_service = True
                return
            self.kill()
        raise RunError(f"{self.folder.name} doesn't start:\n{self.log[-2000:]}")

    def kill(self) -> None:
        self.in_service = False
        if self.process is not None:
            super().kill()

    async def pause(self, seconds: float) -> None:
        process, self.in_service = self.process, False
        process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(seconds)
        process.send_signal(signal.SIGCONT)
        self.in_service = True

    @contextmanager
    def disk_full(self) -> Iterator[None]:
        """Every write that it makes to a file fails."""
        process = self.process
        before = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, before[1]))
        try:
            yield
        finally:
            if process.poll() is None:
                resource.prlimit(process.pid, resource.RLIMIT_FSIZE, before)


class Side:
    """The senders, or the receivers."""

    def __init__(self, name: str, size: int, db: str, config: str, folder: Path) -> None:
        self.name, self.db = name, db
        self.nodes = [Node(folder / f"{name}-{n}", config, "--db", db) for n in range(size)]
        self._turns = itertools.count()

    @property
    def in_service(self) -> list[Node]:
        return [node for node in self.nodes if node.in_service]

    def next_node(self) -> Node | None:
        nodes = self.in_service
        return nodes[next(self._turns) % len(nodes)] if nodes else None

    async def any_node(self, chance: random.Random) -> Node:
        while not self.in_service:
            await asyncio.sleep(0.1)
        return chance.choice(self.in_service)

    async def start(self) -> None:
        await asyncio.gather(*(node.start() for node in self.nodes))

    async def close(self) -> None:
        for node in self.nodes:
            node.kill()
        for node in self.nodes:
            await node.api.aclose()
