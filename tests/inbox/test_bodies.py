"""Bodies as senders really send them."""

import asyncio
import gzip
import json
import tracemalloc
import zlib

import pytest

from taskbell import sign
from taskbell.testing import drain
from tests.support.events import chunk
from tests.support.history import inbox

TEXT = json.dumps(chunk("t", "é"), ensure_ascii=False)
BODY = TEXT.encode()


async def pieces():
    yield BODY[:20]
    yield BODY[20:]


async def test_every_way_of_sending_a_body_gives_the_same_event(listen, seen):
    client = await listen()
    types = ["application/json", "application/a2a+json", "application/json; charset=UTF-8"]
    ways = [
        (BODY, {"Content-Type": name}) for name in (*types, "application/x-www-form-urlencoded")
    ]
    ways += [
        (body, {}) for body in (BODY, pieces(), TEXT.encode("utf-8-sig"), TEXT.encode("utf-16"))
    ]
    ways += [
        (TEXT.encode("latin-1"), {"Content-Type": "application/json; charset=iso-8859-1"}),
        (json.dumps(chunk("t", "é"), indent=2).replace("\n", "\r\n"), {}),
        (gzip.compress(BODY), {"Content-Encoding": "GZIP"}),
        (gzip.compress(BODY[:9]) + gzip.compress(BODY[9:]), {"Content-Encoding": "gzip"}),
        (zlib.compress(BODY), {"Content-Encoding": "deflate"}),
    ]
    for body, headers in ways:
        assert (await client.post("/in", content=body, headers=headers)).status_code == 200, headers
    await drain(client.bell)

    assert [notification.raw for notification in seen] == [chunk("t", "é")] * len(ways)


async def test_a_compressed_body_may_be_signed_before_or_after(listen):
    client, packed = await listen(verify={"secret": "s"}), gzip.compress(BODY)
    for signed in (BODY, packed):
        headers = sign(signed, "s") | {"Content-Encoding": "gzip"}
        assert (await client.post("/in", content=packed, headers=headers)).status_code == 200


async def test_a_signed_body_that_is_no_event_gets_400_and_an_unsigned_one_401(listen):
    client = await listen(verify={"secret": "s"})
    for body, cause in [(b"", "empty"), (b"null", "null"), (b"[1]", "array"), (b"{}", "empty")]:
        answer = await client.post("/in", content=body, headers=sign(body, "s"))
        assert (answer.status_code, answer.json()["code"]) == (400, "invalid_event")
        assert cause in answer.json()["detail"]
        assert (await client.post("/in", content=body)).status_code == 401


@pytest.mark.on_both_stores
async def test_awkward_characters_are_stored_or_refused_and_never_fail(listen, seen):
    client, accepted = await listen(), 0
    template = b'{"type": "%s", "taskId": "%s", "data": {"%s": "%s"}, "sender": "%s"}'
    for awkward in (rb"\u0000", rb"\ud800", b"\xff", b"\xed\xa0\x80"):
        for place in range(6):
            fields = [awkward if n == place else b"a" for n in range(5)]
            headers = {"webhook-id": b"%d%s" % (place, awkward)}
            answer = await client.post("/in", content=template % tuple(fields), headers=headers)
            assert answer.status_code in (200, 400), (awkward, place)
            accepted += answer.json().get("status") == "accepted"
    await drain(client.bell)

    assert len(seen) == len(await inbox(client.bell)) == accepted > 4


async def test_a_large_integer_is_passed_on_exactly(listen, seen):
    client = await listen()
    event = chunk("t", "")
    event["artifactUpdate"]["artifact"]["parts"] = [{"data": {"n": 2**53 + 1}}]
    await client.post("/in", json=event)
    await drain(client.bell)

    assert seen[0].artifact["parts"] == [{"data": {"n": 2**53 + 1}}]


async def test_input_past_a_limit_is_refused_by_name_in_little_memory(listen):
    client = await listen(settings={"limits": {"body": "1MiB"}})
    bomb, large = gzip.compress(bytes(200 * 2**20), 1), bytes(2**20 + 1)

    async def unannounced():
        for _ in range(17):
            yield bytes(2**16)

    def nested(depth):
        return b'{"type": "a", "data": %s}' % (b"[" * (depth - 1) + b"]" * (depth - 1))

    tracemalloc.start()
    for body, headers, status, named in [
        (large, {}, 413, "limits.body"),
        (unannounced(), {}, 413, "limits.body"),
        (bomb, {"Content-Encoding": "gzip"}, 413, "limits.body"),
        (nested(129), {}, 400, "limits.nesting"),
        (nested(400_000), {}, 400, "limits.nesting"),
        (bomb[:50], {"Content-Encoding": "gzip"}, 400, "gzip"),
        (BODY, {"Content-Encoding": "br"}, 415, "gzip"),
    ]:
        answer = await client.post("/in", content=body, headers=headers)
        assert (answer.status_code, named in answer.json()["detail"]) == (status, True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < 20 * 2**20
    assert (await client.post("/in", content=nested(128))).status_code == 200


async def test_a_body_that_never_ends_is_refused_and_hung_up_on(listen):
    client = await listen(settings={"limits": {"body_timeout": "50ms"}})
    reader, writer = await asyncio.open_connection("127.0.0.1", client.base_url.port)
    writer.write(b"POST /in HTTP/1.1\r\nHost: a\r\nContent-Length: 10\r\n\r\n{")
    answer = await reader.read()
    writer.close()

    assert answer.startswith(b"HTTP/1.1 408")
    assert b"limits.body_timeout" in answer
