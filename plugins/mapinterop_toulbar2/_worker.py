"""Runs toulbar2 on model.cfn in the current folder, and writes answer.json. SIGINT makes it report its best so far."""

import json
import os
import signal
import sys
from pathlib import Path


def main(seed: int) -> None:
    import pytoulbar2

    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG: never outlive the caller
    network = pytoulbar2.CFN(seed=seed % 2**31, verbose=-1)
    try:
        network.Read("model.cfn")
        network.CFN.timer(0)  # no limit, but only this makes it handle SIGINT
        found = network.Solve()
    except pytoulbar2.pytb2.Contradiction:  # propagation alone has shown that nothing is allowed
        found = None
    bound = network.GetDDualBound() if found and hasattr(network, "GetDDualBound") else 0.0
    # After SIGINT, whoever has sent it, Solve() returns as if the search had ended. Only this flag tells.
    is_complete = not network.Option.limited
    answer = {"labeling": list(found[0]) if found else None, "bound": bound, "is_complete": is_complete}
    Path("answer.part").write_text(json.dumps(answer))
    os.replace("answer.part", "answer.json")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
