import subprocess
import sys

import pytest

from tests.release.surface import SURFACES, pinned


@pytest.mark.parametrize("surface", SURFACES)
def test_what_was_released_is_still_there_and_nothing_is_public_by_accident(surface):
    released, found = pinned(surface), set(surface())
    assert not released - found, "programs rely on these"
    assert not found - released, "if these are meant to be public: python -m tests.release.surface"


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        ("from taskbell import *", "fastapi starlette uvicorn google.protobuf asyncpg a2a typer"),
        ("import taskbell.cli", "fastapi uvicorn aiohttp cryptography"),
    ],
)
def test_importing_loads_nothing_heavy(statement, unwanted):
    program = f"{statement}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "taskbell" in loaded
    assert not set(loaded) & set(unwanted.split())
