"""PostgreSQL: any number of nodes, kept in step by row locks."""

import asyncio
import random
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any
from urllib.parse import parse_qsl, urlencode

import asyncpg

from taskbell.errors import ConfigError, StoreUnavailableError
from taskbell.store.batcher import Batcher
from taskbell.store.database import (
    SQL,
    BatchWork,
    Database,
    Item,
    Row,
    StoreDownError,
    T,
    Transaction,
    Work,
    migrate,
)
from taskbell.store.statements import Statement

_CHANNEL = "taskbell"
_POOL_SIZE = 6
_CONNECT_TIMEOUT = 5
_STATEMENT_TIMEOUT = 10
_MIGRATION_TIMEOUT = 3600
_RACES = (asyncpg.UniqueViolationError, asyncpg.TransactionRollbackError)
_RACE_RETRIES = 10
_BAD_ROWS = (asyncpg.DataError, asyncpg.IntegrityConstraintViolationError, *_RACES)
_FAILURES = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError, OSError)

# Set for each transaction, since a pooler may hand us any session.
_BEGIN = ";".join(
    (
        "BEGIN ISOLATION LEVEL READ COMMITTED",
        # A frozen node must not sit on row locks for longer than a lease.
        "SET LOCAL idle_in_transaction_session_timeout = '5s'",
        # Every statement follows an index. Plans made while a table was empty would not.
        "SET LOCAL enable_seqscan = off",
        "SET LOCAL enable_bitmapscan = off",
        "SET LOCAL enable_hashjoin = off",
        "SET LOCAL enable_mergejoin = off",
        "SET LOCAL join_collapse_limit = 1",
        "SET LOCAL jit = off",
        "SET LOCAL plan_cache_mode = force_generic_plan",
    )
)


class Postgres(Database):
    flavour = "postgres"

    def __init__(self, url: str) -> None:
        address, _, query = url.partition("?")
        options = dict(parse_qsl(query))
        cache_size = options.pop("statement_cache_size", "256")
        if not cache_size.isdecimal():
            raise ConfigError("statement_cache_size in the database's URL must be a number")
        self._options: dict[str, Any] = {
            "dsn": f"{address}?{urlencode(options)}" if options else address,
            "statement_cache_size": int(cache_size),
            "timeout": _CONNECT_TIMEOUT,
            "command_timeout": _STATEMENT_TIMEOUT,
        }
        self._begin = _BEGIN
        self._pool: asyncpg.Pool | None = None
        # One for each kind of work, so that each takes its locks in one order.
        self._batchers: dict[BatchWork[Any, Any], Batcher] = {}
        self._listener: asyncio.Task[None] | None = None

    async def open(self) -> None:
        patient: dict[str, Any] = {**self._options, "command_timeout": _MIGRATION_TIMEOUT}
        try:
            connection = await asyncpg.connect(**patient)
        except ValueError:
            raise ConfigError(
                "the database's URL is not valid; write postgresql://user:password@host:5432/name,"
                " with any special character in the password percent-encoded"
            ) from None
        except _FAILURES as error:
            raise _unavailable(error) from None
        try:
            if await connection.fetchval("SHOW synchronous_commit") in ("off", "local"):
                self._begin += ";SET LOCAL synchronous_commit = on"
            async with connection.transaction(isolation="read_committed"):
                await migrate(_Transaction(connection))
        except _FAILURES as error:
            raise _unavailable(error) from None
        finally:
            connection.terminate()
        self._pool = await asyncpg.create_pool(
            min_size=0, max_size=_POOL_SIZE, reset=_leave_as_is, **self._options
        )
        self._listener = asyncio.create_task(self._listen())

    async def close(self) -> None:
        if self._listener is not None:
            self._listener.cancel()
            await asyncio.wait([self._listener])
        for batcher in list(self._batchers.values()):
            await batcher.drain()
        pool, self._pool = self._pool, None
        if pool is not None:
            with suppress(*_FAILURES):
                await asyncio.wait_for(pool.close(), _CONNECT_TIMEOUT)

    async def read(self, work: Work[T]) -> T:
        return await self._transact(work)

    async def write(self, work: Work[T]) -> T:
        # Shielded, so that a commit's callbacks run even if the caller is cancelled.
        task = asyncio.ensure_future(self._transact(work))
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(task)

    def submit(self, work: BatchWork[Item, T], item: Item) -> Awaitable[T]:
        if work not in self._batchers:
            self._batchers[work] = Batcher(self._transact)
        return self._batchers[work].submit(work, item)

    async def _transact(self, work: Work[T]) -> T:
        retries = _RACE_RETRIES
        while True:
            try:
                return await self._attempt(work)
            except _FAILURES as error:
                if not isinstance(error, _RACES) or not retries:
                    raise _unavailable(error) from error
            retries -= 1  # Another node made the same row first; this time we will find it.
            await asyncio.sleep(random.uniform(0, 0.005))

    async def _attempt(self, work: Work[T]) -> T:
        if self._pool is None:
            raise StoreDownError("the store has been closed")
        async with self._pool.acquire(timeout=_STATEMENT_TIMEOUT) as connection:
            tx = _Transaction(connection)
            try:
                await connection.execute(self._begin)
                result = await work(tx)
                await connection.execute("COMMIT")
            except (asyncio.CancelledError, TimeoutError):
                _drop(connection)
                raise
            except Exception:
                try:
                    await connection.execute("ROLLBACK")
                except _FAILURES:
                    _drop(connection)
                raise
        for callback in tx.after_commit:
            callback()
        return result

    async def _listen(self) -> None:
        """Only shortens waits: the dispatcher also looks at the store every second."""
        while True:
            with suppress(*_FAILURES):
                connection = await asyncpg.connect(**self._options)
                try:
                    await connection.add_listener(_CHANNEL, self._notified)
                    while True:
                        await asyncio.sleep(_CONNECT_TIMEOUT)
                        await connection.execute("SELECT 1")
                finally:
                    connection.terminate()
            await asyncio.sleep(1)

    def _notified(self, *_: object) -> None:
        if self.on_change is not None:
            self.on_change()


class _Transaction(Transaction):
    flavour = "postgres"

    def __init__(self, connection: Any) -> None:
        super().__init__()
        self._connection = connection

    async def run(
        self, statement: Statement, *values: object, batch: Sequence[Row] | None = None
    ) -> list[Row]:
        if batch is not None and not batch:
            return []
        text = _render(statement, len(values))
        rows: list[Row] = await self._connection.fetch(
            text, *values, *zip(*batch or (), strict=True)
        )
        return rows

    async def announce(self) -> None:
        await self._connection.execute(f"NOTIFY {_CHANNEL}")

    async def new_ids(self, count: int) -> list[int]:
        return [row[0] for row in await self.run(SQL["new_ids"], count)]


def join_transaction(connection: object) -> Transaction:
    """The caller's own connection, in whatever transaction the caller has open on it."""
    if not isinstance(connection, asyncpg.Connection):
        raise TypeError(
            f"connection must be an asyncpg connection, not {type(connection).__name__}"
        )
    return _Transaction(connection)


@lru_cache(maxsize=1024)
def _render(statement: Statement, values: int) -> str:
    text, columns = statement.render("postgres"), statement.batch_columns
    if not columns:
        return text
    arrays = ", ".join(f"${n}::{kind}[]" for n, (_, kind) in enumerate(columns, values + 1))
    names = ", ".join(name for name, _ in columns)
    return f"WITH batch ({names}) AS (SELECT * FROM unnest({arrays})) {text}"


async def _leave_as_is(connection: object) -> None:
    """We change nothing outside a transaction, so the pool's reset would be a wasted round trip."""


def _drop(connection: Any) -> None:
    with suppress(asyncpg.InterfaceError):  # The pool has already taken back a dead one.
        connection.terminate()


def _unavailable(error: Exception) -> StoreUnavailableError:
    # Only the first line: the rest of a server's message can quote a row.
    why = str(error).partition("\n")[0] or type(error).__name__
    kind = StoreUnavailableError if isinstance(error, _BAD_ROWS) else StoreDownError
    return kind(f"PostgreSQL can't be used: {why}")
