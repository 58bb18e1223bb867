"""Outside test data, which is read where it lies and may be absent."""

import json
import os
from pathlib import Path

import pytest

_DEFAULT = Path(__file__).parents[3] / "shared" / "vectors"
FOLDER = Path(os.environ.get("TASKBELL_TEST_VECTORS", _DEFAULT))


def vector(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"the outside vector {name} is absent; TASKBELL_TEST_VECTORS names its folder")
    return FOLDER / name


def records(name):
    return [json.loads(line) for line in vector(name).read_text().splitlines() if line.strip()]
