"""Sending through a real Taskbell, briefly."""

import secrets

import pytest

from taskbell.testing import drain
from tests.support.events import status
from tests.support.history import deliveries
from tests.support.waiting import eventually


@pytest.fixture
def send(bell, receiver):
    """Publishes events to a config, and returns the requests that came of them.

    With no events, it is one ending of a task of its own.
    """

    async def publish(*events, task_id="t", **config):
        if not events:
            task_id = secrets.token_hex(4)
            events = [status(task_id, "completed")]
        before = len(receiver.requests)
        await bell.subscribe(task_id, {"url": receiver.url} | config)
        for event in events:
            await bell.publish(event)
            await drain(bell, 30)  # One at a time, so that no snapshot is superseded.
        return receiver.requests[before:]

    return publish


async def first_failure(bell, task_id="t", **config):
    """Publishes an ending, and returns its delivery once that has failed."""
    await bell.subscribe(task_id, config)
    await bell.publish(status(task_id, "completed"))

    async def failed():
        return next((d for d in await deliveries(bell, task_id=task_id) if d["reason"]), None)

    return await eventually(failed)
