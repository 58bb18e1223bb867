import asyncio
import gzip
import json
import re
import signal
import socket
from asyncio.subprocess import PIPE
from contextlib import asynccontextmanager

import httpx

from taskbell.testing import drain
from tests.support.events import status
from tests.support.servers import TASKBELL

SECRET = "a-signing-secret-of-some-length"


@asynccontextmanager
async def listening(*options):
    """`taskbell listen` on the port that it picks and announces."""
    command = (*TASKBELL, "listen", "--port", "0", *options)
    process = await asyncio.create_subprocess_exec(*command, stdout=PIPE, stderr=PIPE)
    try:
        announcement = (await process.stderr.readline()).decode()
        process.url = re.match(r"Listening on (http://127\.0\.0\.1:\d+)/", announcement)[1]
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def printed_until(stop, process):
    process.send_signal(stop)
    out, err = await process.communicate()
    assert (process.returncode, err) == (0, b"")
    return out.decode()


async def test_it_prints_what_arrives_and_why_a_check_failed(taskbell):
    async with listening("--token", "right") as listener:
        url = f"{listener.url}/any/path"
        passed = await taskbell("probe", url, "--dev", "--token", "right", "--dialect", "a2a-0.3")
        failed = await taskbell("probe", url, "--dev", "--token", "wrong")
        headers = {"X-A2A-Notification-Token": "right"}
        async with httpx.AsyncClient(headers=headers, trust_env=False) as client:
            packed = gzip.compress(json.dumps(status("t", text="\x1b[2Jhi")).encode("utf-16"))
            await client.post(url, content=packed, headers={"Content-Encoding": "gzip"})
            await client.post(url, content=b"\x1b[2Jnot JSON")
        printed = await printed_until(signal.SIGINT, listener)

    assert (passed.status, failed.status) == (0, 1)
    first, second, third, fourth = re.split(r"\n(?=\S)", printed)
    assert re.search(r"200  /any/path  a2a-0.3  a2a.task.completed .*\n +passed: token", first)
    assert re.search(r"401  /any/path  a2a-1.0 .*\n +refused: .*token", second)
    assert "\\x1b[2Jhi" in third
    assert re.search(r"400 .*\n.*not JSON\n +refused: .*JSON", fourth)
    assert "\x1b" not in printed
    assert "right" not in printed


async def test_it_checks_each_dialects_own_signature(bell):
    names = ("a2a-1.0", "neuralpost", "storytailor")
    async with listening("--secret", SECRET, "--json") as listener:
        for name in names:
            await bell.subscribe(name, {"url": listener.url, "secret": SECRET, "dialect": name})
            await bell.publish(status(name, "completed"))
            await drain(bell)
        printed = await printed_until(signal.SIGTERM, listener)

    seen = [json.loads(line) for line in printed.splitlines()]
    assert [(s["dialect"], s["status"], s["error"]) for s in seen] == [
        (n, 200, None) for n in names
    ]


async def test_what_it_cannot_do_is_said_before_it_announces_anything(taskbell):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options, remedy in [
            ((), "give --port"),
            (("--issuer", "me"), "--jwks-url"),
            (("--dialect", "a2a-1"), "a2a-1.0"),
            (("--keys", "missing"), "missing"),
            (("--token", ""), "token"),
        ]:
            ran = await taskbell("listen", "--port", taken.getsockname()[1], *options)
            [line] = ran.err.splitlines()
            assert (ran.status, remedy in line) == (1, True), line
