import asyncio
import os
import sys
from typing import NamedTuple

import pytest

from taskbell import cli
from tests.git.forge import Forge
from tests.git.repositories import Repo, endpoint, webhooks
from tests.support.triggers import open_door

__all__ = ["open_door"]


@pytest.fixture(autouse=True)
def _own_git(monkeypatch, tmp_path, tmp_path_factory):
    for name in [name for name in os.environ if name.startswith("GIT_")]:
        monkeypatch.delenv(name)
    (tmp_path / "gitconfig").write_text(
        "[user]\nname = Alice\nemail = alice@example.invalid\n[init]\ndefaultBranch = main\n"
    )
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "gitconfig"))
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(tmp_path.parent))
    # Each hook starts Python, which is twice as quick where it may keep its bytecode.
    if sys.dont_write_bytecode:
        monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.getbasetemp() / "bytecode"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bare(tmp_path):
    return Repo(tmp_path / "app.git", "--bare")


@pytest.fixture
def work(tmp_path, bare):
    work = Repo(tmp_path / "work")
    work.git("remote", "add", "origin", bare.path)
    return work


@pytest.fixture
def open_forge(open_bell, bare, work, receiver):
    """The working copy has a key and an endpoint, neither of them committed yet."""

    async def open_(**settings):
        forge = Forge(await open_bell(**settings), bare, work, receiver)
        forge.key_id = await forge.new_key()
        work.write(webhooks(endpoint(receiver.url)))
        return forge

    return open_


@pytest.fixture
async def forge(open_forge, work):
    """Its first commit has been pushed and delivered."""
    forge = await open_forge()
    forge.first = work.commit({"a.txt": "one\ntwo\nthree\n"})
    await forge.push()
    return forge


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(monkeypatch, capsys, db):
    """Runs `taskbell git` on the test's database, in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["taskbell", "git", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return Ran(ended.value.code or 0, *capsys.readouterr())

    return lambda name, *rest: asyncio.to_thread(run, name, "--db", db, *rest)
