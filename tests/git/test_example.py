"""`examples/git/run.py`, run as the docs say."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_a_push_reaches_a_trigger_before_and_after_a_rotation():
    ran = subprocess.run(
        [sys.executable, ROOT / "examples/git/run.py"], capture_output=True, text=True, timeout=100
    )
    assert (ran.returncode, ran.stderr) == (0, "")
    old, new = re.findall(r"is given (\S+)\.pub", ran.stdout)
    update = ["git.ref.updated", "git.commit.created", "git.tree.changed"]
    assert old != new
    assert re.findall(r"verified (\S+) +signed by (\S+)", ran.stdout) == [
        *((kind, old) for kind in [*update, "issue.event.created"]),
        *((kind, new) for kind in update),
    ]
