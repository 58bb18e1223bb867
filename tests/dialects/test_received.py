"""Each dialect's own signatures and replies, at an inbox on a socket."""

import hashlib
import hmac
import json

import pytest

from taskbell import StoreUnavailableError
from taskbell.bell import engine_of
from taskbell.dialects import DIALECTS
from taskbell.testing import drain
from tests.support.events import story
from tests.support.history import refusals
from tests.support.vectors import records

SECRET = "whsec_c2VjcmV0LW9mLXRoZS10ZXN0cy0wMTIz"
DONE = {"kind": "task", "id": "t", "status": {"state": "completed"}}
TOLD = {
    "event": "task.completed",
    "taskId": "t",
    "data": {"result": "é"},
    "timestamp": "2026-01-01",
}


def hex_hmac(text):
    return hmac.new(SECRET.encode(), text.encode(), hashlib.sha256).hexdigest()


def reply_of(answer):
    return answer.status_code, answer.json()


async def test_neuralpost(open_door, clock):
    door = await open_door(on_socket=True, dialect="neuralpost", verify={"secret": SECRET})
    body = json.dumps({"jsonrpc": "2.0", "id": 1, "result": DONE})

    def signed(delivery, age=0):
        timestamp = str(int(clock.now()) - age)
        return {
            "X-NeuralPost-Delivery": delivery,
            "X-NeuralPost-Timestamp": timestamp,
            "X-NeuralPost-Signature": "sha256=" + hex_hmac(f"{timestamp}.{body}"),
        }

    first = signed("d1")
    assert "is missing" in await door.refuses(body)
    assert "doesn't match" in await door.refuses(body + " ", first)
    assert "doesn't match" in await door.refuses(body, first | {"X-NeuralPost-Timestamp": "1"})
    assert "behind our clock" in await door.refuses(body, signed("d1", age=400))
    assert (await door.accepts(body, first))["status"] == "accepted"
    assert (await door.accepts(body, signed("d1", age=9)))["status"] == "duplicate"
    renamed = first | {"X-NeuralPost-Delivery": "d2"}
    assert (await door.accepts(body, renamed))["status"] == "duplicate"


async def test_storytailor(open_door, monkeypatch):
    door = await open_door(on_socket=True, dialect="storytailor", verify={"secret": SECRET})
    body = json.dumps(TOLD)
    signed = {"X-A2A-Signature": "sha256=" + hex_hmac(body)}

    for given, headers, message in [
        ("{", {}, "Invalid webhook payload: must be an object"),
        ("null", {}, "Invalid webhook payload: must be an object"),
        ({"event": 1}, {}, "Invalid webhook: missing or invalid event field"),
        ({"event": "a"}, {}, "Invalid webhook: missing or invalid timestamp field"),
        (body, {}, "Webhook signature missing"),
        (body + " ", signed, "Webhook signature verification failed"),
    ]:
        failure = {"error": "Failed to process webhook", "message": message}
        assert reply_of(await door.post(given, headers)) == (500, failure)
    assert len(await refusals(door.bell)) == 6

    for _ in range(2):
        assert reply_of(await door.post(body, signed)) == (200, {"success": True})
    assert [event["kind"] for event in await door.events()] == ["a2a.task.completed"]
    assert (await door.task("t")).artifacts[0].text == "é"

    async def fail(entries):
        raise StoreUnavailableError("the disk is full")

    monkeypatch.setattr(engine_of(door.bell).store.events, "append", fail)
    absent = {"error": "A2A adapter not available", "message": "A2A adapter not initialized"}
    assert reply_of(await door.post(body, signed)) == (503, absent)


async def test_a2a_ruby(open_door, clock):
    verify = {"token": "tok", "secret": SECRET}
    door = await open_door(on_socket=True, dialect="a2a-ruby", verify=verify)
    body = json.dumps({"taskId": "t", "event": {"type": "TaskStatusUpdateEvent", "task": DONE}})

    async def post(text, **changed):
        headers = {"Token": "tok", "Signature": hex_hmac(text), "Timestamp": int(clock.now())}
        named = {f"X-Webhook-{name}": str(value) for name, value in (headers | changed).items()}
        return reply_of(await door.post(text, named))

    assert await post(body, Token="no") == (401, {"error": "Invalid webhook token"})
    assert await post(body, Signature="00") == (401, {"error": "Invalid signature"})
    assert await post(body, Signature="") == (401, {"error": "Invalid signature"})
    assert await post(body, Timestamp=int(clock.now()) - 301) == (401, {"error": "Webhook expired"})
    assert await post("{") == (400, {"error": "Invalid JSON"})
    assert not await door.events()

    for text in (body, body, json.dumps({"taskId": "t", "event": {"type": "Novel"}})):
        assert await post(text) == (200, {"received": True})
    assert [event["kind"] for event in await door.events()] == ["a2a.task.completed", "Novel"]


async def test_the_shape_of_a_body_never_chooses_the_check(open_door):
    door = await open_door(on_socket=True, verify={"secret": SECRET})
    body = json.dumps(TOLD)

    reason = await door.refuses(body, {"X-A2A-Signature": "sha256=" + hex_hmac(body)})
    assert "webhook-signature" in reason


@pytest.mark.parametrize("dialect", DIALECTS)
async def test_one_taskbell_understands_another(open_door, send, dialect):
    proof = {"token": "tok", "secret": SECRET}
    door = await open_door(on_socket=True, dialect=dialect, verify=proof)
    await send(*story("t", ["the ", "the ", "the"]), url=door.url, dialect=dialect, **proof)

    task = await door.task("t")
    assert (task.state, task.artifacts[0].text) == ("completed", "the the the")
    assert {event["dialect"] for event in await door.events()} == {dialect}


async def test_a_trigger_takes_one_dialect_and_forwards_another(open_door, receiver, tmp_path):
    (tmp_path / "taskbell.toml").write_text(f"""
        [[triggers]]
        id = "in"
        dialect = "a2a-1.0"
        handler = "{receiver.url}"
        [triggers.verify]
        token = "theirs"
        [triggers.forward]
        dialect = "storytailor"
        secret = "{SECRET}"
    """)
    door = await open_door(tmp_path / "taskbell.toml", on_socket=True)
    for event in story("t"):
        await door.accepts(event, {"X-A2A-Notification-Token": "theirs"})
    await drain(door.bell)

    [sent] = receiver.requests
    assert (sent.json["event"], sent.json["data"]) == (
        "task.completed",
        {"result": "one two three"},
    )
    assert sent.headers["X-A2A-Signature"] == "sha256=" + hex_hmac(sent.body.decode())
    assert "theirs" not in sent.headers.values()


@pytest.mark.parametrize("sdk", ["python-1.4.1", "python-0.3.26", "js-0.3.14"])
async def test_what_the_official_sdks_send(open_door, sdk):
    captured = records(f"captures/a2a-{sdk}.jsonl")
    door = await open_door(on_socket=True, verify={"token": ["tok-123", "cred-456"]})
    scenarios = {}
    for webhook in captured:
        body, headers = webhook["body"], webhook["headers"]
        if headers.keys() & {"authorization", "x-a2a-notification-token"}:
            await door.accepts(body, headers)
            scenarios[(await door.events())[-1]["task_id"]] = webhook["scenario"]
        else:
            assert "is missing" in await door.refuses(body, headers)

    endings = {"fail": "failed", "input": "input-required", "cancel": "canceled"}
    assert len(scenarios) >= 6
    for task_id, scenario in scenarios.items():
        task = await door.task(task_id)
        assert task.state == endings.get(scenario, "completed")
        if task.state == "completed":
            [report] = task.artifacts
            text, data, raw, link = report.parts
            assert (report.name, text.text, data.data["tags"]) == ("report", "chunk one ü", ["é"])
            assert (raw.raw, raw.filename) == (b"\x00\xfb\xff\xfehi!", "a.bin")
            assert (link.url, link.media_type) == ("https://example.com/r.pdf", "application/pdf")
