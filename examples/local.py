"""What the examples share: `taskbell serve` on a free loopback port, with a throwaway database."""

import os
import secrets
import socket
import subprocess
import sys
from pathlib import Path
from typing import Self

import httpx


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


class Server:
    """Runs the `taskbell.toml` in `folder`, and shows what it prints under `name`."""

    def __init__(self, name: str, folder: Path, scratch: str) -> None:
        self._name, port = name, free_port()
        self.url = f"http://127.0.0.1:{port}"
        self._command = [sys.executable, "-u", "-m", "taskbell", "serve", "--dev"]
        self._settings = {
            "TASKBELL_CONFIG": str(folder / "taskbell.toml"),
            "TASKBELL_DB": f"{scratch}/{name}.db",
            "TASKBELL_PORT": str(port),
            "TASKBELL_PUBLIC_URL": self.url,
            "TASKBELL_API_KEYS": secrets.token_urlsafe(),
            "TASKBELL_LOG_LEVEL": "error",
        }

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._process.terminate()
        self._process.communicate()

    def start(self) -> None:
        self._process = subprocess.Popen(
            self._command, env=os.environ | self._settings, stdout=subprocess.PIPE, text=True
        )
        while not self._is_up():
            try:
                self._process.wait(0.05)
            except subprocess.TimeoutExpired:
                continue
            sys.exit(f"{self._name} did not start")

    def kill(self) -> None:
        self._process.kill()
        self._process.communicate()

    def show_until(self, words: str) -> str:
        """Returns the first line with these words."""
        for line in self._process.stdout or ():
            print(f"{self._name:>8} | {line}", end="", flush=True)
            if words in line:
                return line
        sys.exit(f"{self._name} stopped before it said {words!r}")

    def _is_up(self) -> bool:
        try:
            return httpx.get(f"{self.url}/readyz", trust_env=False).is_success
        except httpx.TransportError:
            return False
