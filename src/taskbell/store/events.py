"""Streams of events: appending to them and reading them back."""

from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

import msgspec

from taskbell.errors import ConfigError
from taskbell.store import statements
from taskbell.store.appender import Appender
from taskbell.store.context import Context
from taskbell.store.database import Transaction
from taskbell.store.records import SMALL_BODY, Entry, Receipt, StoredEvent, StreamKey

SQL = statements.load("events")


class StreamInfo(NamedTuple):
    id: int
    key: StreamKey
    length: int
    state: str | None
    updated_at: float


class Events:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._db = context.db

    async def append(self, entries: Sequence[Entry]) -> list[Receipt]:
        """Returns once they are on disk. If one conflicts, none of them is stored."""
        return await self._db.submit(self._append, entries)

    async def _append(self, tx: Transaction, units: list[Sequence[Entry]]) -> list[list[Receipt]]:
        entries = [entry for unit in units for entry in unit]
        appender = Appender(self._context, tx)
        await appender.prepare((entry.stream for entry in entries), entries)
        receipts = []
        for unit in units:
            if any(map(appender.conflicts, unit)):
                receipts.append([Receipt("conflict", entry.uid) for entry in unit])
            else:
                receipts.append([await appender.add(entry) for entry in unit])
        await appender.save()
        return receipts

    async def stage(self, entries: Sequence[Entry], connection: object) -> None:
        """Writes in the caller's transaction.

        That takes no lock on a stream, so a slow caller delays nobody. The entries join their
        streams after the commit, ahead of anything appended later.
        """
        if self._db.flavour != "postgres":
            raise ConfigError("publishing in your own transaction needs a PostgreSQL store")
        from taskbell.store.postgres import join_transaction

        tx = join_transaction(connection)
        for entry in entries:
            await tx.run(SQL["stage"], *entry.stream[1:], msgspec.msgpack.encode(entry))
        await tx.announce()

    async def adopt_staged(self) -> None:
        while self._db.flavour == "postgres" and (
            rows := await self._db.query(SQL["staged_streams"])
        ):
            keys = [StreamKey("", *row) for row in rows]

            async def adopt(tx: Transaction, keys: list[StreamKey] = keys) -> None:
                appender = Appender(self._context, tx)
                await appender.prepare(keys, [])
                await appender.save()

            await self._db.write(adopt)

    async def streams_of(self, task_id: str) -> list[StreamInfo]:
        """Every stream about a task with this id, published or received, newest first."""
        rows = await self._db.query(SQL["find_streams"], task_id)
        return [StreamInfo(row[0], StreamKey(*row[1:4]), *row[4:]) for row in rows]

    async def find(self, key: StreamKey) -> StreamInfo | None:
        return next((s for s in await self.streams_of(key.task_id) if s.key == key), None)

    async def read(self, stream_id: int, after: int, until: int) -> AsyncIterator[StoredEvent]:
        """The events at positions `after` + 1 to `until`, with their bodies, in bounded memory."""
        while after < until and (
            rows := await self._db.query(SQL["read"], stream_id, after, until, SMALL_BODY)
        ):
            for row in rows:
                event = StoredEvent(*row)
                event.body = await self.body_of(event)
                yield event
            after = event.position

    async def body_of(self, event: StoredEvent) -> bytes:
        if event.body is not None:
            return event.body
        rows = await self._db.query(SQL["body"], event.id)
        return rows[0][0] if rows else b""
