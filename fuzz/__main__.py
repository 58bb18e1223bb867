"""Runs one target. Anything that it raises, other than a TaskbellError, is a finding."""

import argparse
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

try:
    import atheris
except ImportError:
    sys.exit("fuzzing needs atheris: pip install atheris")

with atheris.instrument_imports(include=["taskbell"]):
    from fuzz.mutation import mutator_for
    from fuzz.targets import TARGETS
    from taskbell import TaskbellError


def main():
    parser = argparse.ArgumentParser("python -m fuzz", description=__doc__)
    parser.add_argument("name", choices=TARGETS)
    parser.add_argument("seconds", type=int)
    arguments = parser.parse_args()
    target = TARGETS[arguments.name]

    # The corpus grows from run to run, and findings are saved beside it.
    folder = Path(tempfile.gettempdir(), "taskbell-fuzz", arguments.name)
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)

    def run(data):
        with suppress(TaskbellError):
            target.run(data)

    options = [f"-max_total_time={arguments.seconds}", f"-artifact_prefix={folder}/", "-timeout=10"]
    # atheris.Mutate is a placeholder until fuzzing starts, so it is looked up each time.
    mutator = mutator_for(target.seeds, lambda data, size: atheris.Mutate(data, size))
    atheris.Setup(
        [sys.argv[0], *options, "-max_len=8192", str(corpus)], run, custom_mutator=mutator
    )
    atheris.Fuzz()


main()
