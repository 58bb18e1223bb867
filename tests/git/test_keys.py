"""Which key signs, and what a receiver that has only public keys makes of it."""

import shutil

import pytest

from taskbell.bell import engine_of
from tests.git.forge import Forge, retry_now
from tests.git.repositories import KEYS, Repo, commits_in, endpoint, webhooks
from tests.support.history import deliveries, refusals
from tests.support.waiting import eventually


def signers(envelopes):
    return {envelope["source"]["keyId"] for envelope in envelopes}


async def waits_for_a_key(bell):
    return any("no signing key" in (d["reason"] or "") for d in await deliveries(bell))


@pytest.mark.on_both_stores
async def test_a_new_key_signs_only_once_it_is_on_the_default_branch(forge, work):
    successor = await forge.new_key()
    assert signers(await forge.push("main:refs/heads/before")) == {forge.key_id}
    work.git("switch", "-c", "rotation")
    work.commit()
    assert signers(await forge.push()) == {forge.key_id}
    assert signers(await forge.push("rotation:main")) == {successor}


async def test_taking_a_new_key_out_again_brings_the_old_one_back(forge, work):
    successor = await forge.new_key()
    work.commit()
    await forge.push()
    work.commit({f"{KEYS}/{successor}.pub": None})
    assert signers(await forge.push()) == {forge.key_id}


async def test_an_altered_public_half_does_not_count(forge, work):
    successor = await forge.new_key()
    work.commit({f"{KEYS}/{successor}.pub": (work.path / KEYS / f"{forge.key_id}.pub").read_text()})
    assert signers(await forge.push()) == {forge.key_id}


async def test_what_waits_across_a_rotation_keeps_its_key(forge, work, receiver):
    receiver.status = 500
    work.commit()
    await forge.record_push()
    successor = await forge.new_key()
    work.commit()
    await forge.record_push()
    sent = await forge.recover()
    assert (signers(sent[:3]), signers(sent[3:])) == ({forge.key_id}, {successor})


async def test_events_wait_for_a_first_key(open_forge, work, receiver):
    forge = await open_forge()
    path = f"{KEYS}/{forge.key_id}.pub"
    public = (work.path / path).read_text()
    first = work.commit({path: None})
    await forge.record_push()
    assert "events wait; run `taskbell git init`" in forge.complaints[0]
    await eventually(lambda: waits_for_a_key(forge.bell))
    assert receiver.requests == []
    second = work.commit({path: public})
    sent = await forge.push()
    assert (commits_in(sent), signers(sent)) == ([first, second], {forge.key_id})


async def test_a_retired_key_gives_way_to_the_next(forge, work):
    await engine_of(forge.bell).keyring.retire(forge.key_id, force=True)
    waiting = work.commit()
    await forge.record_push()
    successor = await forge.new_key()
    tip = work.commit()
    sent = await forge.push()
    assert (commits_in(sent), signers(sent)) == ([waiting, tip], {successor})


async def test_another_hosted_repository_cannot_borrow_the_key(forge, work, receiver, tmp_path):
    fork = Forge(forge.bell, Repo(tmp_path / "fork.git", "--bare"), work, receiver)
    work.git("remote", "set-url", "origin", fork.bare.path)
    await fork.record_push()
    assert "has no public key whose private half" in fork.complaints[0]
    await eventually(lambda: waits_for_a_key(forge.bell))
    assert {request.json["repo"]["id"] for request in receiver.requests} == {"app.git"}


async def test_a_trigger_notices_a_new_key_without_a_restart(open_forge, open_door, work, tmp_path):
    forge = await open_forge()
    held = shutil.copytree(work.path / KEYS, tmp_path / "held")
    door = await open_door(dialect="a5cforge", verify={"keys": held}, on_socket=True)
    work.commit(webhooks(endpoint(door.url, events=["git.ref.updated"])))
    await forge.push()
    assert len(await door.events()) == 1

    successor = await forge.new_key()
    work.commit()
    await forge.record_push()
    reason, *_ = await eventually(lambda: refusals(door.bell))
    assert f'the key "{successor}" is unknown' in reason

    shutil.copy(work.path / KEYS / f"{successor}.pub", held)
    work.commit()
    await forge.record_push()

    async def has_all():
        await retry_now(forge.bell)
        return len(await door.events()) == 3

    await eventually(has_all)
