"""What the commands share: options, settings, and printing that others' text can't subvert."""

import sys
from collections.abc import Awaitable, Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from taskbell import jsontext
from taskbell.errors import ConfigError
from taskbell.text import printable

if TYPE_CHECKING:
    from taskbell.config import Settings
    from taskbell.engine import Engine

T = TypeVar("T")

ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config",
        "-c",
        envvar="TASKBELL_CONFIG",
        help="The settings file. By default taskbell.toml, if there is one.",
    ),
]
DbOption = Annotated[str | None, typer.Option("--db", help="A SQLite file or a PostgreSQL URL.")]
DevOption = Annotated[
    bool, typer.Option("--dev", help="Allow loopback addresses and plain HTTP to them.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def config_file(given: Path | None, folder: Path = Path()) -> str | None:
    default = folder / "taskbell.toml"
    return str(given) if given else str(default) if default.exists() else None


def read_settings(config: Path | None, db: str | None, *, dev: bool = False) -> "Settings":
    from taskbell.config import load

    return load(config_file(config), {"store": {"url": db}}, dev=dev)


def with_engine(
    settings: "Settings", work: Callable[["Engine"], Awaitable[T]], *, create: bool = False
) -> T:
    """Runs `work` on an engine that delivers nothing."""
    import asyncio

    from taskbell.engine import open_engine

    url = settings.store.url
    if not create and "://" not in url and not Path(url).exists():
        raise ConfigError(f"there is no database at {url}; give --db or --config as for serve")

    async def run() -> T:
        async with open_engine(settings) as engine:
            return await work(engine)

    return asyncio.run(run())


def say(text: str = "") -> None:
    print(printable(text, keep="\n\t"), flush=True)


def remark(text: str) -> None:
    """Progress and advice, kept out of what a script reads."""
    print(printable(text), file=sys.stderr, flush=True)


def complain(text: str) -> None:
    remark(f"taskbell: {text}")


def print_step(mark: str, topic: str, text: str) -> None:
    """One line of a diagnosis. `mark` is ok, note, warn or FAIL."""
    tone = {"ok": "green", "warn": "yellow", "FAIL": "red"}.get(mark)
    typer.echo(f"{typer.style(f'{mark:4}', fg=tone)}  {topic:9} {printable(text)}")


def print_json(value: object) -> None:
    import json

    print(json.dumps(jsontext.decode(jsontext.encode(value)), indent=2), flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Never cuts a cell, since ids are there to be copied."""
    cells = [[printable("-" if cell is None else str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    for row in (header, *cells):
        print("  ".join(map(str.ljust, row, widths)).rstrip())
