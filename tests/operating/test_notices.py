"""A dead letter or an opened breaker is itself an event."""

import pytest

from taskbell.testing import RecordingReceiver, drain
from tests.operating.scenes import dead_letters, ending, items, metrics
from tests.support.events import status
from tests.support.history import deliveries
from tests.support.waiting import eventually


@pytest.fixture
async def pager():
    async with RecordingReceiver() as pager:
        yield pager


@pytest.fixture
async def api(serve, pager):
    return await serve(endpoints=[{"id": "pager", "url": pager.url, "events": ["taskbell.*"]}])


async def test_a_dead_letter_is_announced(api, pager, receiver):
    [dead] = await dead_letters(api.bell, receiver, "t", events=ending)

    [notice] = await pager.wait_for(1)
    assert notice.event.type == "taskbell.delivery.dead"
    assert notice.event.data == {
        "delivery_id": dead["id"],
        "count": 1,
        **{name: dead[name] for name in ("kind", "task_id", "destination", "reason")},
    }


async def test_an_opened_breaker_is_announced_and_shown(api, pager, receiver):
    receiver.status = 503
    for task_id in "abcdef":
        await api.bell.subscribe(task_id, {"url": receiver.url, "retry": ["1h"]})
        await api.bell.publish(status(task_id))

    [notice] = await pager.wait_for(1)
    assert notice.event.type == "taskbell.breaker.opened"
    assert notice.event.data == {"destination": receiver.url, "reason": "the receiver answered 503"}

    async def is_shown():
        found = {d["name"]: d["state"] for d in await items(api, "/v1/destinations")}
        return found.get(receiver.url) == "breaker-open"

    await eventually(is_shown)
    assert (await metrics(api))["taskbell_open_breakers"] == 1


async def test_two_failing_endpoints_do_not_feed_each_other(new_bell, open_bell, receiver):
    receiver.status = 422
    everything = {"url": receiver.url, "events": ["*", "taskbell.*"]}
    async with new_bell(endpoints=[everything | {"id": name} for name in "ab"]) as bell:
        await bell.publish(status("t"))

        async def four_are_dead():
            return len(await deliveries(bell, state="dead")) >= 4

        await eventually(four_are_dead)

    found = await deliveries(await open_bell(deliver=False))
    kinds = ("a2a.task.working", "taskbell.delivery.dead")
    assert sorted((d["target"], d["kind"]) for d in found) == [(t, k) for t in "ab" for k in kinds]


async def test_an_endpoint_hears_notices_only_if_it_names_them(new_bell, pager, receiver):
    async with new_bell(endpoints=[{"id": "audit", "url": pager.url}]) as bell:
        await dead_letters(bell, receiver, "t", events=ending)
    async with new_bell(endpoints=[{"id": "audit", "url": pager.url}]) as bell:
        await drain(bell)

    assert [request.event.kind for request in pager.requests] == ["a2a.task.completed"]
