"""Try random cases for so many minutes, from a first seed: `python -m tests.crossed 60 1000`."""

import logging
import sys
import tempfile
import time
import traceback
from pathlib import Path

from tests.crossed.generate import random_case
from tests.crossed.relations import faults_of


def main(minutes, first_seed):
    logging.getLogger("tajax").setLevel(logging.ERROR)
    end, tried, failed = time.monotonic() + 60 * minutes, 0, 0
    while time.monotonic() < end:
        case = random_case(first_seed + tried)
        with tempfile.TemporaryDirectory() as folder:
            try:
                faults = faults_of(case, Path(folder))
            except Exception:  # a crash is a finding, and the search goes on
                faults = [traceback.format_exc()]
        tried, failed = tried + 1, failed + bool(faults)
        print(f"FAILED {case!r}" if faults else f"ok {case}", *faults, sep="\n    ", flush=True)
    print(f"{failed} of {tried} cases failed.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]), int(sys.argv[2])))
