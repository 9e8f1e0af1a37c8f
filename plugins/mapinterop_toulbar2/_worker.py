"""Runs toulbar2 on model.LG in the current folder, and writes answer.json. SIGINT makes it report its best so far."""

import json
import os
import signal
import sys
from pathlib import Path


def main(digits: int, seed: int) -> None:
    import pytoulbar2

    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG: never outlive the caller
    network = pytoulbar2.CFN(resolution=digits, seed=seed % 2**31, verbose=-1)
    try:
        network.Read("model.LG")
        found = network.Solve()
    except pytoulbar2.pytb2.Contradiction:  # propagation alone has shown that nothing is allowed
        found = None
    answer = {"labeling": list(found[0]) if found else None}
    Path("answer.part").write_text(json.dumps(answer))
    os.replace("answer.part", "answer.json")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
