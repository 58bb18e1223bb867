"""Duplicates are absorbed, and distinct events never."""

import asyncio
import json

import pytest

from taskbell import sign
from taskbell.testing import drain
from tests.support.events import chunk, status

pytestmark = pytest.mark.on_both_stores

WORKING, ASKING = status("t"), status("t", "input-required")
STAMPED = {"taskId": "t", "status": {"state": "working", "timestamp": "2026-01-01T00:00:00Z"}}


async def outcomes(client, *requests):
    """A for accepted, D for duplicate."""
    letters = ""
    for event, headers in (r if isinstance(r, tuple) else (r, {}) for r in requests):
        answer = await client.post("/in", content=json.dumps(event), headers=headers)
        letters += answer.json()["status"][0].upper()
    return letters


@pytest.mark.parametrize("header", ["webhook-id", "X-NeuralPost-Delivery", "X-A2A-Delivery"])
async def test_the_senders_id_decides(listen, header):
    requests = [(chunk("t", "the"), {header: name}) for name in "1121"]
    requests += [(WORKING, {header: name}) for name in "34"]

    assert await outcomes(await listen(), *requests) == "ADADAA"


async def test_without_an_id_the_body_decides(listen):
    client = await listen()

    assert await outcomes(client, chunk("t", "the"), chunk("t", "the")) == "AA"
    assert await outcomes(client, STAMPED, ASKING, STAMPED) == "AAD"
    assert await outcomes(client, WORKING, status("u"), WORKING, ASKING, WORKING) == "AADAA"


async def test_signed_bytes_under_a_new_unsigned_id_are_a_replay(listen):
    client = await listen(dialect="neuralpost", verify={"secret": "s"})

    def twice(result):
        body = {"jsonrpc": "2.0", "id": 1, "result": result}
        headers = sign(json.dumps(body), "s", dialect="neuralpost")
        return [(body, headers | {"webhook-id": f"{result['kind']}{n}"}) for n in "12"]

    update = twice(STAMPED | {"kind": "status-update"})
    chunks = twice(chunk("t", "the")["artifactUpdate"] | {"kind": "artifact-update"})
    assert await outcomes(client, *update, *chunks) == "ADAA"


async def test_the_same_push_at_once_is_one_event_with_one_id(listen, seen):
    client = await listen()
    pushes = (client.post("/in", json=WORKING, headers={"webhook-id": "1"}) for _ in range(8))
    answers = [answer.json() for answer in await asyncio.gather(*pushes)]
    await drain(client.bell)

    assert sorted(answer["status"] for answer in answers) == ["accepted"] + ["duplicate"] * 7
    assert {answer["id"] for answer in answers} == {notification.id for notification in seen}


async def test_two_triggers_that_hear_of_one_task_id_keep_two_tasks(listen, seen):
    client = await listen()
    client.bell.trigger("other", verify={"none": True})(seen.append)
    for path, text in (("/in", "mine"), ("/hooks/other", "theirs")):
        await client.post(path, json=chunk("t", text), headers={"webhook-id": "1"})
    await drain(client.bell)

    assert sorted(n.task.artifacts[0].text for n in seen) == ["mine", "theirs"]
    assert (await client.bell.task("t", trigger="other")).artifacts[0].text == "theirs"
