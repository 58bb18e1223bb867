"""`taskbell keys`."""

from typing import TYPE_CHECKING, Annotated

import typer

from taskbell.cli.common import (
    ConfigOption,
    DbOption,
    JsonOption,
    print_json,
    print_table,
    read_settings,
    remark,
    say,
    with_engine,
)
from taskbell.errors import InputError, NotFoundError
from taskbell.jsontext import Json
from taskbell.model.keys import KeyRecord
from taskbell.model.times import write_time
from taskbell.model.units import read_duration
from taskbell.text import quoted

if TYPE_CHECKING:
    from taskbell.engine import Engine

app = typer.Typer(
    help="Manage signing keys, and the key that encrypts secrets.", no_args_is_help=True
)

Purpose = Annotated[str | None, typer.Option(help="jwt (the default) or envelope.")]
Algorithm = Annotated[str | None, typer.Option(help="RS256 (the default), ES256 or EdDSA.")]
Delay = Annotated[str, typer.Option(help="How long a new key is published before it signs.")]
KeyId = Annotated[str, typer.Argument(metavar="ID", callback=lambda text: text.strip())]


@app.command("list")
def list_keys(
    config: ConfigOption = None, db: DbOption = None, as_json: JsonOption = False
) -> None:
    """List the signing keys."""
    states = with_engine(read_settings(config, db), lambda e: e.keyring.states(), create=True)
    items = [_describe(record, state) for record, state in states]
    if as_json:
        print_json({"items": items, "next": None})
    elif items:
        print_table([name.upper() for name in items[0]], [list(item.values()) for item in items])
    else:
        remark(
            "There are no keys. The first is made when it is needed, or by `taskbell keys create`."
        )


@app.command()
def create(
    purpose: Purpose = None,
    algorithm: Algorithm = None,
    delay: Delay = "5m",
    config: ConfigOption = None,
    db: DbOption = None,
) -> None:
    """Make a signing key. The first of its kind signs at once."""
    kind, seconds = _read_kind(purpose, algorithm), _read_delay(delay)
    with_engine(read_settings(config, db), lambda e: _create(e, [kind], seconds), create=True)


@app.command()
def rotate(
    purpose: Purpose = None,
    algorithm: Algorithm = None,
    delay: Delay = "5m",
    config: ConfigOption = None,
    db: DbOption = None,
) -> None:
    """Make a successor for every JWT key, or for the kind named. The old keys stay published."""
    kind, seconds = _read_kind(purpose, algorithm), _read_delay(delay)

    async def work(engine: "Engine") -> None:
        signing = [record for record, state in await engine.keyring.states() if state == "signing"]
        in_use = [(r.purpose, r.algorithm) for r in signing if r.purpose == kind[0]]
        await _create(engine, [kind] if algorithm or not in_use else in_use, seconds)

    with_engine(read_settings(config, db), work, create=True)


@app.command()
def retire(
    key_id: KeyId,
    force: Annotated[bool, typer.Option("--force", help="Even if something needs it.")] = False,
    config: ConfigOption = None,
    db: DbOption = None,
) -> None:
    """Unpublish a key and erase its private half, once nothing depends on it."""
    with_engine(read_settings(config, db), lambda e: e.keyring.retire(key_id, force=force))
    remark(f"Retired {key_id}.")


@app.command()
def export(key_id: KeyId, config: ConfigOption = None, db: DbOption = None) -> None:
    """Print a key's public half as PEM. A receiver saves it as ID.pub."""
    from taskbell.auth.keyring import public_pem

    records = with_engine(read_settings(config, db), lambda engine: engine.keyring.records())
    record = next((record for record in records if record.id == key_id), None)
    if record is None:
        raise NotFoundError(f"there is no key {quoted(key_id)}; see `taskbell keys list`")
    say(public_pem(record).strip())


@app.command()
def secret() -> None:
    """Print a new key for TASKBELL_SECRET_KEYS."""
    from taskbell.store.vault import new_key

    say(new_key())


@app.command()
def reseal(config: ConfigOption = None, db: DbOption = None) -> None:
    """Encrypt every stored secret under the first of TASKBELL_SECRET_KEYS."""
    settings = read_settings(config, db)
    moved, unreadable = with_engine(settings, lambda e: e.store.vault.reseal(e.store.db))
    remark(f"Moved {moved} secrets to the newest key.")
    if unreadable:
        raise InputError(f"{unreadable} secrets open with none of the keys; list their key too")


async def _create(engine: "Engine", kinds: list[tuple[str, str]], delay: float) -> None:
    for purpose, algorithm in kinds:
        record = await engine.keyring.create(purpose, algorithm, delay)
        say(record.id)
        when = f"from {write_time(int(record.signs_from))}" if record.signs_from else "at once"
        remark(f"This {algorithm} key is published now, and signs {when}.")


def _read_kind(purpose: str | None, algorithm: str | None) -> tuple[str, str]:
    from taskbell.auth.keyring import ENVELOPE, JWT, read_algorithm

    purpose = (purpose or JWT).strip().lower()
    if purpose not in (JWT, ENVELOPE):
        raise InputError("--purpose is jwt or envelope; a repository's keys are `taskbell git`'s")
    algorithm = read_algorithm(algorithm or ("RS256" if purpose == JWT else "EdDSA"))
    if purpose == ENVELOPE and algorithm != "EdDSA":
        raise InputError("envelopes are signed with EdDSA only")
    return purpose, algorithm


def _read_delay(delay: str) -> float:
    try:
        return read_duration(delay)
    except ValueError as error:
        raise InputError(f"--delay: {error}") from None


def _describe(record: KeyRecord, state: str) -> Json:
    from taskbell.auth.keyring import NOT_YET

    starts = max(record.signs_from, record.created_at)
    return {
        "id": record.id,
        "purpose": record.purpose,
        "algorithm": record.algorithm,
        "state": state,
        "created_at": write_time(int(record.created_at)),
        "signs_from": None if starts == NOT_YET else write_time(int(starts)),
    }
