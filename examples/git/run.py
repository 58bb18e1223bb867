"""A `git push` reaches a trigger that holds only a public key, before and after a rotation.

    python examples/git/run.py

It prints each command that it runs. Everything lies in a temporary folder and on loopback.
"""

import asyncio
import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import uvicorn

from taskbell import Taskbell

PROGRAMS = {"git": ["git"], "taskbell": [sys.executable, "-m", "taskbell"]}
KEYS = ".collab/keys/webhooks"
ISSUE = """\
---
schema: a5cforge/v1
kind: issue.event.created
id: evt_1
time: 2026-01-05T09:00:00Z
actor: alice
payload: {issueId: i1, title: Rotate the key}
---
It is a year old.
"""


class Forge:
    """The sending side: a bare repository, a working copy, and the database that has the key."""

    def __init__(self, folder):
        self.work = folder / "work"
        self.work.mkdir()
        theirs = ("GIT_", "TASKBELL_")  # Your own settings, hooks and database stay out of it.
        self._environment = {k: v for k, v in os.environ.items() if not k.startswith(theirs)} | {
            "TASKBELL_DB": str(folder / "forge.db"),
            "GIT_CONFIG_GLOBAL": os.devnull,
            "GIT_CONFIG_NOSYSTEM": "1",
        }

    def run(self, line):
        print(f"$ {line}", flush=True)
        with self._start(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            output, remarks = process.communicate()
        if process.returncode:
            raise RuntimeError(f"{line} failed: {remarks}")
        return output.strip()

    def write(self, path, text):
        (self.work / path).parent.mkdir(parents=True, exist_ok=True)
        (self.work / path).write_text(text, encoding="utf-8")

    def push(self, message):
        self.run("git add --all")
        self.run(f"git commit -m {shlex.quote(message)}")
        self.run("git push ../app.git main")

    @contextmanager
    def serving(self):
        line = "taskbell serve --dev --port 0"  # --dev lets it deliver to loopback.
        print(f"$ {line} &", flush=True)
        quiet = {"TASKBELL_LOG_LEVEL": "warning"}
        with self._start(line, quiet, stdout=subprocess.DEVNULL) as server:
            try:
                yield
            finally:
                server.terminate()

    def _start(self, line, variables=None, **streams):
        program, *arguments = shlex.split(line)
        environment = self._environment | (variables or {})
        command = [*PROGRAMS[program], *arguments]
        return subprocess.Popen(command, cwd=self.work, env=environment, text=True, **streams)


@asynccontextmanager
async def receiving(folder, public_keys, arrived):
    """The receiving side: its own database, and a folder of public keys. Yields its URL."""
    bell = Taskbell(folder / "ci.db")

    @bell.trigger("repo", dialect="a5cforge", verify={"keys": public_keys})
    async def on_event(notification):
        arrived.put_nowait(notification.raw)

    server = uvicorn.Server(uvicorn.Config(bell.inbox, log_level="warning", lifespan="off"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        async with bell:
            running = asyncio.create_task(server.serve([listener]))
            try:
                yield f"http://127.0.0.1:{listener.getsockname()[1]}/hooks/repo"
            finally:
                server.should_exit = True
                await running


async def show(arrived, count):
    for _ in range(count):
        envelope = await asyncio.wait_for(arrived.get(), 30)
        print(f"  verified {envelope['type']:20} signed by {envelope['source']['keyId']}")


async def main(folder):
    forge, public_keys, arrived = Forge(folder), folder / "public-keys", asyncio.Queue()
    public_keys.mkdir()

    def hand_over(key_id):
        shutil.copy(forge.work / KEYS / f"{key_id}.pub", public_keys)
        print(f"  the receiver is given {key_id}.pub")

    forge.run("git init --bare -b main ../app.git")
    forge.run("git init -b main")
    forge.run("git config user.name Alice")
    forge.run("git config user.email alice@example.com")
    hand_over(forge.run("taskbell git init"))
    forge.run("taskbell git install-hook --repo ../app.git")

    async with receiving(folder, public_keys, arrived) as url:
        with forge.serving():
            endpoint = {"id": "ci", "url": url, "events": ["git.*", "issue.*"]}
            webhooks = {"schema": "a5cforge/v1", "endpoints": [endpoint]}
            forge.write(".collab/webhooks.json", json.dumps(webhooks, indent=2))
            forge.write(".collab/issues/i1/events/1.md", ISSUE)
            await asyncio.to_thread(forge.push, "Tell CI of every push")
            await show(arrived, 4)

            hand_over(await asyncio.to_thread(forge.run, "taskbell git init --rotate"))
            await asyncio.to_thread(forge.push, "Rotate the webhook key")
            await show(arrived, 3)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        asyncio.run(main(Path(temporary)))
