"""`publish(event, connection=...)`: the event exists only if the caller's change commits."""

import asyncio

import asyncpg
import pytest

from taskbell import ConfigError, ConflictError, NotFoundError, Taskbell
from taskbell.bell import engine_of
from taskbell.testing import drain
from tests.support.events import chunk


@pytest.fixture
def db(postgres_db):
    return postgres_db


@pytest.fixture
async def pool(db, stack):
    return await stack.enter_async_context(asyncpg.create_pool(db, min_size=0))


@pytest.fixture
async def connection(db, stack):
    connection = await asyncpg.connect(db)
    stack.callback(connection.terminate)
    return connection


@pytest.fixture
async def bell(open_bell, receiver):
    return await open_bell(endpoints=[{"id": "all", "url": receiver.url}])


def texts(requests):
    return [request.json["artifactUpdate"]["artifact"]["parts"][0]["text"] for request in requests]


async def test_it_is_sent_once_the_caller_commits(bell, connection, receiver):
    async with connection.transaction():
        await bell.publish(chunk("t", "mine"), connection=connection)
        await drain(bell)
        assert receiver.requests == []
    assert texts(await receiver.wait_for(1)) == ["mine"]


async def test_a_rollback_takes_it_back(bell, connection, receiver):
    with pytest.raises(asyncpg.DivisionByZeroError):
        async with connection.transaction():
            await bell.publish(chunk("t", "never"), connection=connection, idempotency_key="k")
            await connection.execute("SELECT 1 / 0")
    await drain(bell)
    with pytest.raises(NotFoundError):
        await bell.task("t")

    await bell.publish(chunk("t", "the key is free"), idempotency_key="k")
    assert texts(await receiver.wait_for(1)) == ["the key is free"]


async def test_order_holds_between_both_ways_of_publishing(bell, open_bell, pool, receiver):
    other = await open_bell(deliver=False)
    for number in range(0, 40, 4):
        async with pool.acquire() as connection, connection.transaction(isolation="serializable"):
            await other.publish(chunk("t", str(number)), connection=connection)
            batch = [chunk("t", str(number + 1)), chunk("t", str(number + 2))]
            await other.publish_many(batch, connection=connection)
        await other.publish(chunk("t", str(number + 3)))
    assert texts(await receiver.wait_for(40)) == list(map(str, range(40)))


async def test_a_slow_caller_blocks_nobody(bell, connection, pool, receiver):
    await bell.publish(chunk("t", "first"))
    async with connection.transaction():
        await bell.publish(chunk("t", "slow"), connection=connection)
        async with pool.acquire() as quick, quick.transaction():
            await bell.publish(chunk("t", "quick"), connection=quick)
        await bell.publish(chunk("t", "plain"))
        await receiver.wait_for(3)
    assert texts(await receiver.wait_for(4)) == ["first", "quick", "plain", "slow"]


async def test_many_callers_and_two_nodes_send_each_event_once(bell, open_bell, pool, receiver):
    await open_bell()

    async def call(task):
        async with pool.acquire() as connection, connection.transaction():
            batch = [chunk(f"{task}-{n // 2}", f"{task} {n}") for n in range(100)]
            await bell.publish_many(batch, connection=connection)

    await asyncio.gather(*map(call, "abcd"))
    await receiver.wait_for(400, 60)
    await drain(bell)
    assert len(set(texts(receiver.accepted))) == len(receiver.accepted) == 400


async def test_an_idempotency_key_is_honoured(bell, connection, receiver):
    await bell.publish(chunk("t", "once"), idempotency_key="k")
    async with connection.transaction():
        await bell.publish(chunk("t", "once"), idempotency_key="k", connection=connection)
        with pytest.raises(ConflictError):
            await bell.publish(chunk("t", "other"), idempotency_key="k", connection=connection)
    await drain(bell)
    assert texts(receiver.accepted) == ["once"]


async def test_an_event_is_kept_though_its_key_is_taken_before_the_commit(
    bell, connection, receiver
):
    async with connection.transaction():
        await bell.publish(chunk("t", "slow"), idempotency_key="k", connection=connection)
        await bell.publish(chunk("t", "quick"), idempotency_key="k")
    await drain(bell)
    assert texts(receiver.accepted) == ["quick", "slow"]


async def test_the_wrong_kind_of_connection_is_explained(bell, pool, postgres, stack, tmp_path):
    with pytest.raises(TypeError, match="must be an asyncpg connection, not Pool"):
        await bell.publish(chunk("t", "x"), connection=pool)

    elsewhere = await asyncpg.connect(stack.enter_context(postgres.database()))
    stack.callback(elsewhere.terminate)
    with pytest.raises(ConfigError, match="same database"):
        await bell.publish(chunk("t", "x"), connection=elsewhere)

    async with Taskbell(tmp_path / "other.db") as on_sqlite:
        with pytest.raises(ConfigError, match="needs a PostgreSQL store"):
            await on_sqlite.publish(chunk("t", "x"), connection=elsewhere)
    assert await engine_of(bell).store.events.streams_of("t") == []
