"""The pgmpy backend on the networks that ship with pgmpy. Needs the extras `pgmpy` and `toulbar2`."""

from __future__ import annotations

import gzip
import json
import pickle
import tempfile
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

import mapinterop as mi
from common import medians, peak_megabytes, report, timed

_QUERY = """
import json, pickle, time
from mapinterop_pgmpy import MAPInference
network, evidence = pickle.load(open({path!r}, "rb"))
inference, rows = MAPInference(network), []
for given in ({{}}, evidence):
    start = time.perf_counter()
    inference.map_query(evidence=given)
    rows.append([time.perf_counter() - start, inference.status, inference.log_probability])
print(json.dumps(rows))
"""


def shipped(name: str = "*") -> dict[str, Any]:
    from pgmpy.readwrite import BIFReader

    paths = sorted(Path(str(files("pgmpy")), "utils", "example_models").glob(f"{name}.bif.gz"))
    return {path.name[:-7]: BIFReader(string=gzip.decompress(path.read_bytes()).decode()).get_model() for path in paths}


def samples(network: Any, count: int) -> Any:
    from pgmpy.sampling import BayesianModelSampling

    return BayesianModelSampling(network).forward_sample(count, seed=0, show_progress=False)


def all_networks() -> None:
    seconds, megabytes, proved, errors = {}, {}, 0, []
    for name, network in shipped().items():
        sample = samples(network, 1).iloc[0]
        evidence = sample.sample(max(1, len(sample) // 10), random_state=0).to_dict()
        theirs = [mi.solve(network, "toulbar2", evidence=given, time_limit=10) for given in (None, evidence)]
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "network").write_bytes(pickle.dumps((network, evidence)))
            megabytes[name], printed = peak_megabytes(_QUERY.format(path=f"{folder}/network"))
        rows = json.loads(printed)
        seconds[name], proved = max(row[0] for row in rows), proved + sum(row[1] == "optimal" for row in rows)
        for (_, _, ours), result in zip(rows, theirs, strict=True):
            errors.append(abs(ours + result.energy) if result.status == "optimal" else max(0, -ours - result.energy))
    for what, figures, most in (("seconds", seconds, 5), ("MB", megabytes, 1000)):
        worst = max(figures, key=figures.__getitem__)
        report(
            f"full MAP on {len(figures)} networks, in a new process: most {what}",
            figures[worst],
            most=most,
            detail=worst,
        )
    report(f"queries proved optimal, of {len(errors)}", proved)
    report("largest difference from toulbar2's log-probability", max(errors), most=1e-6)


def alarm_rows() -> None:
    from pgmpy.inference import VariableElimination

    from mapinterop_pgmpy import MAPInference

    network = shipped("alarm")["alarm"]
    drawn = samples(network, 5000)
    hidden = list(np.random.default_rng(0).permutation(sorted(drawn.columns))[:30])
    data = drawn.drop(columns=hidden[:5]).drop_duplicates().head(1000)
    rows, ours = data.to_dict("records"), MAPInference(network)

    def each_row(inference: Any) -> float:
        return timed(lambda: [inference.map_query(hidden[:5], row, show_progress=False) for row in rows])

    slow, fast = medians(partial(each_row, VariableElimination(network)), partial(each_row, ours), repeats=1)
    report(
        "alarm, 5 hidden: map_query, times faster than VariableElimination",
        slow / fast,
        least=10,
        detail=f"{fast:.2f} ms",
    )
    slow, fast = timed(lambda: network.predict(data)), timed(lambda: MAPInference(network).map_query_batch(data))
    report(
        "alarm, 5 hidden: 1,000 rows at once, times faster than predict", slow / fast, least=50, detail=f"{fast:.3f} s"
    )
    report(
        "alarm, 30 hidden: 1,000 rows at once, seconds",
        timed(lambda: ours.map_query_batch(data.drop(columns=hidden[5:]))),
    )


SECTIONS = {"pgmpy": [alarm_rows, all_networks]}
