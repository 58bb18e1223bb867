"""Real Git repositories in a test's folder."""

import json
import subprocess
from pathlib import Path

ZEROS = "0" * 40
WEBHOOKS = ".collab/webhooks.json"
KEYS = ".collab/keys/webhooks"


class Repo:
    def __init__(self, folder, *options):
        self.path = Path(folder)
        self.path.mkdir(parents=True)
        self.git("init", "--quiet", *options)

    def run(self, *arguments, input=None):
        done = subprocess.run(
            ["git", *map(str, arguments)], cwd=self.path, input=input, capture_output=True
        )
        assert done.returncode == 0, done.stderr.decode(errors="replace")
        return done

    def git(self, *arguments, input=None):
        return self.run(*arguments, input=input).stdout.decode().strip()

    def write(self, files):
        """Takes bytes, text or JSON for each path, and None for one that is to go."""
        for name, content in files.items():
            path = self.path / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if content is None:
                path.unlink()
            elif isinstance(content, bytes):
                path.write_bytes(content)
            else:
                text = content if isinstance(content, str) else json.dumps(content)
                path.write_bytes(text.encode())

    def commit(self, files=None, message="a change"):
        self.write(files or {})
        self.git("add", "--all")
        self.git("commit", "--quiet", "--allow-empty", "--file=-", input=message.encode())
        return self.git("rev-parse", "HEAD")

    def push(self, *refs):
        """Returns what the pusher is told."""
        return self.run("push", "--quiet", "origin", *(refs or ["HEAD"])).stderr.decode()


def webhooks(*endpoints):
    return {WEBHOOKS: {"schema": "a5cforge/v1", "endpoints": list(endpoints)}}


def endpoint(url, name="ci", **fields):
    return {"id": name, "url": url, "events": ["*"]} | fields


def collab_event(identity, kind="issue.event.created", **payload):
    about = {"time": "2025-12-19T14:30:00.000Z", "actor": "alice", "payload": payload}
    return {"schema": "a5cforge/v1", "kind": kind, "id": identity} | about


def data_of(envelopes, kind):
    return [envelope["data"] for envelope in envelopes if envelope["type"] == kind]


def commits_in(envelopes):
    return [data["commitOid"] for data in data_of(envelopes, "git.commit.created")]


def kinds_of(envelopes):
    return [envelope["type"] for envelope in envelopes]
