"""Installs the hook that records a repository's updates."""

import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from taskbell.config import Settings
from taskbell.errors import ConfigError
from taskbell.git import ledger
from taskbell.git.ledger import Ledger
from taskbell.git.repository import Repository

#: In the Git folder. A hook reads it for variables that a push doesn't bring along.
ENVIRONMENT = "taskbell.env"

_MARK = "# Written by `taskbell git install-hook`, which may write it again."
_KEPT = ".before-taskbell"
# -P keeps the current folder, and so whatever is checked out there, off Python's path.
_SCRIPT = """\
#!/bin/sh
{mark}
record() (
    repo=$(git rev-parse --path-format=absolute --git-common-dir) || exit
    [ -f "$repo/{ledger}" ] || exit 0
    git for-each-ref --format='{format}' {watched} | cmp -s - "$repo/{ledger}" && exit
    if [ -r "$repo/{environment}" ]; then set -a; . "$repo/{environment}"; set +a; fi
    unset TASKBELL_CONFIG
    {database}{python} -P -m taskbell git catch-up --repo "$repo"{config}
)
{condition}record </dev/null >&2 ||
    echo "taskbell: this update is not recorded yet; the next one will bring it along" >&2

if [ -x "$0{kept}" ]; then exec "$0{kept}" "$@"; fi
"""


class Installed(NamedTuple):
    hook: Path
    #: The hook that was there, under its new name.
    kept: Path | None


def install(repository: Repository, settings: Settings, *, db_is_given: bool) -> Installed:
    # A working copy has no hook but this one that hears of commits, merges, resets and tags alike.
    hook = repository.hooks / ("post-receive" if repository.is_bare else "reference-transaction")
    kept, draft = (hook.with_name(hook.name + ending) for ending in (_KEPT, ".taskbell-new"))
    url, refs = settings.store.url, Ledger(repository)
    # A URL may hold a password. It is copied only if there is no file to find it in.
    is_url = "://" in url
    names_db = db_is_given or not is_url
    config = settings.file and str(Path(settings.file).absolute())
    script = _SCRIPT.format(
        mark=_MARK,
        ledger=ledger.FILE,
        format=ledger.FORMAT,
        watched=" ".join(refs.watched),
        environment=ENVIRONMENT,
        database=f"TASKBELL_DB={shlex.quote(url)} " if names_db else "",
        python=shlex.quote(sys.executable),
        config=f" --config {shlex.quote(config)}" if config else "",
        condition="" if repository.is_bare else '[ "$1" != committed ] || ',
        kept=_KEPT,
    )
    try:
        with repository.locked():
            hook.parent.mkdir(parents=True, exist_ok=True)
            is_foreign = _is_there(hook) and not _is_ours(hook)
            if is_foreign and _is_there(kept):
                raise ConfigError(
                    f"both {hook} and {kept} are there; merge them into one of the two"
                )
            draft.unlink(missing_ok=True)
            draft.touch(0o700 if names_db and is_url else 0o777)
            draft.write_text(script, "utf-8", "surrogateescape")
            if refs.read() is None:
                refs.write(repository.refs())
            if is_foreign:
                hook.rename(kept)
            draft.replace(hook)
    except OSError as error:
        raise ConfigError(f"{hook} can't be written: {error.strerror}") from None
    return Installed(hook, kept if _is_there(kept) else None)


def _is_there(path: Path) -> bool:
    return path.is_symlink() or path.exists()


def _is_ours(hook: Path) -> bool:
    return hook.is_file() and _MARK.encode() in hook.read_bytes()
