"""Short runs of the fault harness, and proof that it can fail."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from faults.ledger import Label, Ledger
from faults.sabotage import DELAYED, DOUBLED, LOST

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="a full disk is made by prlimit")

A, B, C = (Label("task-0", number) for number in range(3))
OTHER = Label("task-1", 0)


def run_faults(*arguments):
    """Its exit status, and its report by line."""
    command = [sys.executable, "-m", "faults", *map(str, arguments)]
    root = Path(__file__).parents[1]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as process:
        try:
            report = process.communicate()[0]
        finally:
            process.terminate()  # It then ends its nodes.
    print(report)
    return process.returncode, dict(re.findall(r"^ *(\w.*?)  +(.+)$", report, re.MULTILINE))


@linux_only
@pytest.mark.timeout(400)
@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_every_kind_of_fault_loses_nothing(store):
    status, report = run_faults("--store", store, "--events", 2000, "--faults", 9)
    assert (status, report["events acknowledged"], report["faults"]) == (0, "2000", "9")
    assert report["lost"] == report["first seen out of order"] == "0"
    assert report["twice in the inbox"] == "0"
    assert int(report["repeated sends"]) > 0


@linux_only
def test_a_loss_a_reordering_and_a_duplicate_in_the_traffic_are_caught(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))  # A run that fails leaves its logs.
    status, report = run_faults("--events", 250, "--faults", 0, "--sabotage")
    assert status == 1
    assert report["lost"] == f"1 ({LOST})"
    assert report["first seen out of order"] == f"1 ({DELAYED})"
    assert report["twice in the inbox"] == f"1 ({DOUBLED})"


@pytest.mark.parametrize(
    ("sends", "inbox", "passed"),
    [
        ([A, OTHER, B, A, B, C], [OTHER, A, B, C], True),
        ([A, B, C, OTHER], [A, C, OTHER], False),
        ([A, C, B, C, OTHER], [A, B, C, OTHER], False),
        ([A, B, C, OTHER], [A, C, B, OTHER], False),
        ([A, B, C, OTHER], [A, B, B, C, OTHER], False),
    ],
    ids=["repeats", "lost", "sent out of order", "stored out of order", "stored twice"],
)
def test_each_broken_guarantee_fails_a_run_by_itself(sends, inbox, passed):
    ledger = Ledger()
    ledger.acknowledge([A, B, C, OTHER])
    for label in sends:
        ledger.see(label)
    verdict = ledger.judge(inbox)
    assert (verdict.passed, verdict.repeated_sends) == (passed, len(sends) - 4)
