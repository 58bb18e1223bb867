"""Tokens, passwords and API keys at a trigger, and Harn's legacy check."""

import base64
import hashlib
import hmac
import json

import pytest

from taskbell import ConfigError
from tests.support.events import status
from tests.support.triggers import PATH

BODY = json.dumps(status("t"))


async def test_a_token_is_found_wherever_senders_put_it(open_door):
    door = await open_door(verify={"token": ["\ufeffnew\r\n", "old"]})
    places = (
        "X-A2A-Notification-Token",
        "a2a-notification-token",
        "X-A2A-Token",
        "X-Webhook-Token",
    )
    for place in places:
        await door.accepts(BODY, {place: "new", "Authorization": "Bearer other"})
        assert "doesn't match" in await door.refuses(BODY, {place: "NEW"})
    await door.accepts(BODY, {"Authorization": "BEARER  old"})
    assert "is missing" in await door.refuses(BODY, {"Authorization": "Basic old"})
    assert "doesn't match" in await door.refuses(BODY, {"X-A2A-Token": b"\xff\xfe"})


@pytest.mark.parametrize(
    ("verify", "name", "right", "wrong"),
    [
        ({"bearer": "b"}, "Authorization", "Bearer b", "Bearer bb"),
        ({"basic": "ann:pw"}, "Authorization", "basic YW5uOnB3", "Basic YW5uOg=="),
        ({"basic": "YW5uOnB3"}, "Authorization", "Basic YW5uOnB3", "Bearer YW5uOnB3"),
        ({"api_key": "k"}, "X-API-Key", "k", ""),
        ({"api_key": "k", "api_key_header": "X-Key"}, "x-key", "k", "K"),
    ],
)
async def test_every_check_named_must_pass(open_door, verify, name, right, wrong):
    door, token = await open_door(verify=verify | {"token": "tok"}), {"X-A2A-Token": "tok"}

    await door.refuses(BODY, {name: wrong} | token)
    await door.refuses(BODY, {name: right})
    await door.accepts(BODY, {name: right} | token)


@pytest.mark.parametrize(
    ("trigger", "complaint"),
    [
        ({}, "it has no check"),
        ({"verify": {"token": " "}}, "verify.token is missing or empty"),
        ({"verify": {"secret": []}}, "verify.secret is missing or empty"),
        ({"verify": {"none": True, "token": "t"}}, "remove one of them"),
        ({"verify": {"keys": "absent"}}, "is not a folder"),
        ({"kind": "a2a-push"}, "HARN_ORCHESTRATOR_API_KEYS and HARN_ORCHESTRATOR_HMAC_SECRET"),
    ],
)
async def test_a_trigger_is_closed_by_default(open_door, trigger, complaint):
    with pytest.raises(ConfigError, match=complaint):
        await open_door(**trigger)


async def test_the_legacy_check(open_door, clock, monkeypatch):
    monkeypatch.setenv("HARN_ORCHESTRATOR_API_KEYS", "one, two\r\n")
    monkeypatch.setenv("HARN_ORCHESTRATOR_HMAC_SECRET", "\ufeffsecret\r\n")
    door = await open_door(kind="a2a-push")

    def signed(path=PATH, age=0):
        timestamp = int(clock.now()) - age
        text = f"POST\n{path}\n{timestamp}\n{hashlib.sha256(BODY.encode()).hexdigest()}"
        mac = base64.b64encode(hmac.digest(b"secret", text.encode(), "sha256")).decode()
        return {"Authorization": f"HMAC-SHA256 timestamp={timestamp},signature={mac}"}

    for headers in (
        {},
        {"X-API-Key": "three"},
        signed("/other"),
        signed(age=400),
        signed(age=-400),
    ):
        await door.refuses(BODY, headers)
    await door.refuses(BODY + " ", signed())
    for headers in ({"X-API-Key": "one"}, {"Authorization": "Bearer two"}, signed()):
        await door.accepts(BODY, headers)
    assert (await door.post(BODY, signed(), PATH + "?a=1")).status_code == 200
