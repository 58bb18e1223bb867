"""Installed hooks, run by Git itself."""

import asyncio
import os

import pytest

from taskbell.testing import drain
from tests.git.repositories import WEBHOOKS, Repo, commits_in, data_of, endpoint, webhooks


@pytest.fixture
async def started(command, work, receiver):
    assert (await command("init", "--repo", work.path)).status == 0
    work.write(webhooks(endpoint(receiver.url)))


@pytest.fixture
def install(command, started):
    async def install(repo, *options):
        ran = await command("install-hook", "--repo", repo.path, *options)
        assert ran.status == 0, ran.err
        return ran.err

    return install


@pytest.fixture
def delivered(open_bell, receiver):
    """Starts a server only now, so whatever the hook did, it did with none running."""

    async def deliver():
        await drain(await open_bell())
        return [request.json for request in receiver.accepted]

    return deliver


def write_hook(path, script):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


@pytest.mark.on_both_stores
async def test_a_push_is_recorded_and_sends_nothing_itself(
    install, bare, work, receiver, delivered, monkeypatch
):
    await install(bare)
    if keys := os.environ.get("TASKBELL_SECRET_KEYS"):
        (bare.path / "taskbell.env").write_text(f"TASKBELL_SECRET_KEYS={keys}\n")
    tip = work.commit()
    with monkeypatch.context() as as_over_ssh:
        as_over_ssh.delenv("TASKBELL_SECRET_KEYS", raising=False)
        assert await asyncio.to_thread(work.push) == ""
    assert receiver.requests == []
    assert commits_in(await delivered()) == [tip]


async def test_a_push_needs_only_the_endpoints_variables_and_shows_none(
    install, bare, work, delivered, tmp_path, monkeypatch
):
    config, variables = tmp_path / "taskbell.toml", bare.path / "taskbell.env"
    config.write_text(
        'agent = { executor = "a:A", api_keys = { ops = "${UNSET}" } }\n'
        'endpoints = [{ id = "e", url = "https://e.invalid", token = "${T}", enabled = false }]\n'
    )
    with monkeypatch.context() as at_first:
        at_first.setenv("T", "hidden")
        await install(bare, "--config", config)
    variables.write_text("T= hidden\n")
    first = work.commit()
    told = work.push()
    assert "NAME=value" in told and "hidden" not in told

    variables.write_bytes("T=hidden\r\n\r\n".encode("utf-8-sig"))
    second = work.commit()
    assert work.push() == ""
    assert commits_in(await delivered()) == [first, second]


async def test_history_from_before_the_hook_is_not_announced(install, bare, work, delivered):
    work.commit()
    work.push()
    assert "taskbell: " not in await install(bare)
    tip = work.commit({".collab/events/\x1b[2J.json": "{", WEBHOOKS: "{"})
    told = work.push()
    assert f"taskbell: {WEBHOOKS}: " in told and r".collab/events/\x1b[2J.json: " in told
    assert commits_in(await delivered()) == [tip]


@pytest.mark.parametrize("names", [["post-receive"], ["post-receive", "post-update"]])
async def test_hooks_that_are_there_still_run(install, bare, work, delivered, names):
    for name in names:
        write_hook(bare.path / "hooks" / name, f'{{ echo "$@"; cat; }} >> {name}.log')
    await install(bare)
    await install(bare)
    tip = work.commit()
    work.push()
    logs = {name: (bare.path / f"{name}.log").read_text().split() for name in names}
    assert logs.pop("post-receive") == ["0" * 40, tip, "refs/heads/main"]
    assert all(log == ["refs/heads/main"] for log in logs.values())
    assert commits_in(await delivered()) == [tip]


async def test_a_push_that_could_not_be_recorded_succeeds_and_comes_with_the_next(
    install, bare, work, delivered, tmp_path
):
    config = tmp_path / "it's $(here).toml"
    config.write_text("")
    await install(bare, "--config", config)
    config.write_text("[broken")
    first = work.commit()
    told = work.push()
    assert "not valid TOML" in told and "not recorded yet" in told and "Traceback" not in told
    assert bare.git("rev-parse", "main") == first

    config.write_text("")
    second = work.commit()
    work.push()
    assert commits_in(await delivered()) == [first, second]


async def test_pushes_that_race_are_each_recorded_once(install, bare, work, delivered):
    base, tips = work.commit(), {}
    work.push()
    await install(bare)
    for branch in "abc":
        work.git("switch", "-c", branch, base)
        tips[branch] = work.commit(message=branch)
    await asyncio.gather(*(asyncio.to_thread(work.push, branch) for branch in tips))
    sent = await delivered()
    assert len(sent) == 9 and sorted(commits_in(sent)) == sorted(tips.values())


async def test_a_working_copy_announces_commits_tags_and_resets(install, work, delivered):
    write_hook(work.path / ".git/hooks/reference-transaction", "! grep -q refs/tags/refused")
    await install(work)
    first = work.commit()
    # Neither is the operator's, and any branch could bring them.
    second = work.commit({"taskbell.toml": "[broken", "taskbell.py": "raise SystemExit(1)"})
    work.git("tag", "v1")
    with pytest.raises(AssertionError, match="aborted by hook"):
        work.git("tag", "refused")
    work.push()
    work.git("reset", "--hard", first)
    moves = [(d["ref"], d["newOid"]) for d in data_of(await delivered(), "git.ref.updated")]
    main = "refs/heads/main"
    assert moves == [(main, first), (main, second), ("refs/tags/v1", second), (main, first)]


async def test_a_shared_hooks_folder_records_only_where_it_was_installed(
    install, bare, work, delivered, tmp_path
):
    other = Repo(tmp_path / "other.git", "--bare")
    for repo in (bare, other):
        repo.git("config", "core.hooksPath", tmp_path / "hooks")
    await install(bare)
    work.commit()
    assert work.run("push", "--quiet", other.path, "main").stderr == b""
    work.push()
    assert [envelope["repo"]["id"] for envelope in await delivered()] == ["app.git"] * 3


async def test_two_repositories_cannot_share_a_name(install, command, bare, tmp_path):
    await install(bare)
    twin = Repo(tmp_path / "team" / "app.git", "--bare")
    ran = await command("install-hook", "--repo", twin.path)
    assert ran.status == 1 and "git.repo_id" in ran.err
    assert not (twin.path / "hooks" / "post-receive").exists()


async def test_installing_says_what_is_still_missing(install, bare, work, tmp_path):
    bare.git("symbolic-ref", "HEAD", "refs/heads/master")
    told = await install(bare)
    assert "where the default branch says" in told and "not there yet" in told
    work.commit()
    told = await install(work, "--db", tmp_path / "other.db")
    assert "main has no public key whose private half is in this database" in told
