"""How long a push of 10,000 commits takes to record.

    python -m benchmarks.git_push [--commits N] [--rounds N]

The allowance is ten times `git log --name-status` over the commits, plus publishing as many events
of the same size to one endpoint. Recording is timed as the pusher feels it: the installed hook,
from start to exit, with Python's start included. Nothing is delivered. Exits 1 on a miss.
"""

import argparse
import asyncio
import json
import os
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from taskbell import Taskbell
from taskbell.model import NamedEvent
from taskbell.testing import RecordingReceiver

LOG_FACTOR = 10
FILES = 1000
BATCH = 2000


class Round(NamedTuple):
    log: float
    publish: float
    hook: float
    hook_for_one: float
    processes: int
    processes_for_one: int


def run(folder, *command, **options):
    command = [sys.executable, "-m", *command] if command[0] == "taskbell" else command
    done = subprocess.run(command, cwd=folder, capture_output=True, **options)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return done


def timed(folder, *command, **options):
    began = time.perf_counter()
    run(folder, *command, **options)
    return time.perf_counter() - began


def add_commits(bare, count):
    """Each changes one of a thousand files. As in a push, they arrive in one pack."""
    script = ["reset refs/heads/main\nfrom refs/heads/main^0\n"]
    for number in range(count):
        file, message = number % FILES, f"Change {number}\n\nAnd say why, in a line or so.\n"
        content = f"version {number} of {count}\n" * 20
        script.append(
            f"commit refs/heads/main\ncommitter A <a@example.com> {int(time.time())} +0000\n"
            f"data {len(message)}\n{message}"
            f"M 100644 inline src/{file // 50}/{file}.txt\ndata {len(content)}\n{content}\n"
        )
    run(bare, "git", "fast-import", "--quiet", input="".join(script).encode())


def new_repository(folder, url):
    work, bare = folder / "work", folder / "app.git"
    run(folder, "git", "init", "--bare", "-b", "main", bare)
    run(folder, "git", "init", "-b", "main", work)
    run(work, "taskbell", "git", "init")
    endpoints = [{"id": "ci", "url": url, "events": ["*"]}]
    (work / ".collab/webhooks.json").write_text(json.dumps({"endpoints": endpoints}))
    run(work, "git", "add", "--all")
    run(work, "git", "-c", "user.name=A", "-c", "user.email=a@example.com", "commit", "-m", "Begin")
    run(work, "taskbell", "git", "install-hook", "--repo", bare)
    run(work, "git", "push", bare, "main")
    return bare


def record(bare, commits):
    """The hook's seconds, how many Git processes it started, and the events that it queued."""
    add_commits(bare, commits)
    trace, before = bare / f"trace-{commits}", len(queued())
    seconds = timed(bare, "hooks/post-receive", env=os.environ | {"GIT_TRACE": str(trace)})
    events = queued()[before:]
    if len(events) != commits + 2:
        sys.exit(f"{commits} commits gave {len(events)} deliveries")
    return seconds, trace.read_text().count("trace: built-in: git"), events


def queued():
    query = (
        "SELECT e.body FROM taskbell_deliveries d JOIN taskbell_events e ON e.id = d.event_id"
        " ORDER BY d.id"
    )
    with closing(sqlite3.connect(os.environ["TASKBELL_DB"])) as database:
        return [json.loads(body) for (body,) in database.execute(query)]


async def publish(database, url, recorded):
    events = [NamedEvent(type=e["type"], id=e["id"], data=e["data"]) for e in recorded]
    endpoints = [{"id": "ci", "url": url, "events": ["*"]}]
    async with Taskbell(database, deliver=False, endpoints=endpoints) as bell:
        began = time.perf_counter()
        for start in range(0, len(events), BATCH):
            await bell.publish_many(events[start : start + BATCH])
        return time.perf_counter() - began


async def measure(folder, url, commits):
    os.environ["TASKBELL_DB"] = str(folder / "forge.db")
    bare = new_repository(folder, url)
    hook_for_one, processes_for_one, _ = record(bare, 1)
    hook, processes, events = record(bare, commits)
    log = timed(bare, "git", "log", "--name-status", f"main~{commits}..main")
    published = await publish(folder / "plain.db", url, events)
    return Round(log, published, hook, hook_for_one, processes, processes_for_one)


async def main(commits, rounds):
    for name in [name for name in os.environ if name.startswith(("GIT_", "TASKBELL_"))]:
        del os.environ[name]
    os.environ.update(GIT_CONFIG_GLOBAL=os.devnull, GIT_CONFIG_NOSYSTEM="1")
    with tempfile.TemporaryDirectory() as temporary:
        # An installed package has its bytecode, even where this environment would keep none.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = f"{temporary}/bytecode"
        async with RecordingReceiver() as receiver:
            folders = (Path(tempfile.mkdtemp(dir=temporary)) for _ in range(rounds))
            results = [await measure(folder, receiver.url, commits) for folder in folders]

    median = Round(*map(statistics.median, zip(*results, strict=True)))
    allowed = LOG_FACTOR * median.log + median.publish
    print(f"{commits:,} commits, the median of {rounds} rounds")
    for name, seconds, note in (
        ("git log --name-status", median.log, ""),
        ("publishing as many events", median.publish, ""),
        ("allowed", allowed, f"{LOG_FACTOR} times the log, plus publishing"),
        ("the hook", median.hook, f"{median.processes:g} Git processes"),
        ("the hook, for one commit", median.hook_for_one, f"{median.processes_for_one:g}"),
    ):
        print(f"{name:28}{seconds:6.2f} s  {note}".rstrip())
    is_met = median.hook < allowed and median.processes == median.processes_for_one
    print(f"{'Met' if is_met else 'MISSED'}: {median.hook / allowed:.0%} of the allowance")
    return 0 if is_met else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--commits", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if options.commits < 2 or options.rounds < 1:
        parser.error("it takes at least 2 commits and 1 round")
    sys.exit(asyncio.run(main(options.commits, options.rounds)))
