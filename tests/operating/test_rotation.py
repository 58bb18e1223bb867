"""Changing the key that encrypts secrets at rest, under a backlog."""

import pytest

from taskbell.store.vault import new_key
from taskbell.testing import drain
from tests.support.events import story
from tests.support.history import deliveries
from tests.support.waiting import eventually

pytestmark = pytest.mark.on_both_stores

OLD, NEW = new_key(), new_key()


@pytest.fixture
def use_keys(db, monkeypatch):
    return lambda *keys: monkeypatch.setenv("TASKBELL_SECRET_KEYS", ",".join(keys))


@pytest.fixture
def leave_backlog(new_bell, receiver):
    async def leave(task_id):
        async with new_bell(deliver=False) as bell:
            await bell.subscribe(task_id, {"url": receiver.url, "token": f"token-{task_id}"})
            await bell.publish_many(story(task_id))

    return leave


def tokens(receiver):
    return sorted(request.headers["X-A2A-Notification-Token"] for request in receiver.accepted)


async def test_after_a_reseal_the_old_key_can_go(
    use_keys, leave_backlog, taskbell, open_bell, receiver
):
    use_keys(OLD)
    await leave_backlog("a")
    use_keys(NEW, OLD)
    await leave_backlog("b")
    assert "1 secret is under an older key" in (await taskbell("check")).out

    assert (await taskbell("keys", "reseal")).status == 0
    use_keys(NEW)
    assert "all are under the newest key" in (await taskbell("check")).out
    await drain(await open_bell())

    assert tokens(receiver) == ["token-a"] * 5 + ["token-b"] * 5


async def test_an_unreadable_secret_stops_nothing_else_and_waits_for_its_key(
    use_keys, leave_backlog, taskbell, new_bell, receiver, clock
):
    use_keys(OLD)
    await leave_backlog("a")
    use_keys(NEW)
    await leave_backlog("b")

    async with new_bell() as bell:
        await receiver.wait_for(5)

        async def reason():
            return (await deliveries(bell, task_id="a"))[0]["reason"]

        assert "TASKBELL_SECRET_KEYS" in await eventually(reason)
    assert tokens(receiver) == ["token-b"] * 5
    checked = await taskbell("check")
    assert (checked.status, "add the old key" in checked.out) == (1, True)

    use_keys(NEW, OLD)
    clock.skip(600)
    async with new_bell() as bell:
        await drain(bell)
    assert tokens(receiver) == ["token-a"] * 5 + ["token-b"] * 5


async def test_a_server_that_starts_moves_the_secrets_by_itself(
    use_keys, leave_backlog, open_bell, taskbell, receiver
):
    use_keys(OLD)
    await leave_backlog("a")
    use_keys(NEW, OLD)
    await drain(await open_bell())
    use_keys(NEW)

    async def needs_no_old_key():
        return (await taskbell("check")).status == 0

    await eventually(needs_no_old_key)
    assert tokens(receiver) == ["token-a"] * 5
