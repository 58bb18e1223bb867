import asyncio
import io
import sys
from typing import NamedTuple

import pytest

from taskbell import cli


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
async def api(serve):
    return await serve()


@pytest.fixture
def taskbell(db, tmp_path, monkeypatch, capsys):
    """Runs the command on the test's database. A thread spares it the start of a process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TASKBELL_DB", db)
    monkeypatch.setattr(sys, "stdin", io.StringIO())

    def until_exit():
        with pytest.raises(SystemExit) as ending:
            cli.main()
        return ending.value.code

    async def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["taskbell", *map(str, arguments)])
        return Ran(await asyncio.to_thread(until_exit), *capsys.readouterr())

    return run
