"""Seeded mutations of valid files. For a long run: python tests/helpers/fuzz.py KIND SECONDS"""

import functools
import io
import itertools
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import h5py
import numpy as np

import mapinterop as mi

MODELS = sorted((Path(__file__).parents[1] / "data" / "opengm").glob("*.h5"))
SAMPLES = sorted(path for name in ("tiny", "cases") for path in (Path(__file__).parents[1] / "data" / name).iterdir())
SYNTAX = [*(bytes([mark]) for mark in b'(){}[]<>"\\;,|%&=/\n'), b"/*", b"//", b"&e;", b"\\ud800", b"9" * 5000]
TEXTS = [
    b"MARKOV\n3\n2 3 1\n4\n1 0\n2 1 0\n0\n3 0 1 2\n2\n.5 2\n6\n1 0 9 1e-3 1 1\n1\n7\n6\n1 2 3 4 5 6\n",
    b"BAYES 2  2 3  2  2 1 0  1 1  6 0.1 0.9 0.2 0.8 1 0  3 0.5 0.3 0.2 # end",
    b"MARKOV 3 3 3 3 3 2 0 1 2 2 1 1 0 -1 -2.5 -1 4 3 0 -1 -inf",
    b"1\n2 1 0 2 1\n",
    b"MPE\n1\n3 0 1 0\n-BEGIN-\n1\n3 1 1 0\n",
]
WORDS = [
    *b"0 1 2 3 -1 61 70 1e400 1e-400 1e308 nan inf -inf 2.5 1,5 1e18 4294967296".split(),
    *b"9e99999999999999999999 # \xff \x00".split(),
    b"",
]
JSON_WORDS = [
    *b'0 1 2 7 -1 0.5 1e308 -1e308 NaN Infinity -Infinity null true "a" [] [0] [[0]] {} {"0":1}'.split(),
    b"9" * 400,
]
NUMBERS = [0, 1, 2, 3, 5, 11, 64, 2**31, 2**32, 2**62, 2**63 - 1, 2**64 - 1, *range(15995, 16012), 16033, 16165, 16166]


def flipped(data, rng):
    data = bytearray(data)
    for at in rng.integers(len(data), size=rng.integers(1, 6)):
        data[at] = rng.integers(256)
    return bytes(data[: rng.integers(len(data))] if rng.random() < 0.1 else data)


def mutated_uai(rng):
    words = TEXTS[rng.integers(len(TEXTS))].split()
    if rng.random() < 0.2:
        return flipped(b" ".join(words), rng)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(words) + 1)
        words[at : at + rng.integers(3)] = [WORDS[rng.integers(len(WORDS))]] * rng.choice([1, 1, 1, 2, 70])
    return b" ".join(words)


@functools.cache
def file_with_rules():
    model = mi.read(Path(__file__).parents[1] / "data" / "tiny" / "keywords.wcsp")
    model.add_factor((2, 0), mi.Sparse([[0, 1], [2, 2]], [1.5, np.inf]))
    model.add_factor((3, 4), mi.NoisyMax([[[1, 0], [0.5, 0.5]]], [0.9, 0.1]))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        mi.write(model, Path(folder, "m.h5"))
        return Path(folder, "m.h5").read_bytes()


def mutated_rules(rng):
    """An HDF5 file whose rules have odd words in their JSON, or whose numbers are changed as in any other."""
    if rng.random() < 0.3:
        return mutated_hdf5(rng, file_with_rules())
    buffer = io.BytesIO(file_with_rules())
    with h5py.File(buffer, "r+") as file:
        words = re.findall(rb"[\w.+-]+|.", file.pop("gm/mapinterop/rules")[()].tobytes())
        values = [at for at, word in enumerate(words) if re.fullmatch(rb"[-\d.]+|-?Infinity|null|true|false", word)]
        for at in rng.choice(values, rng.integers(1, 3)):
            words[at] = JSON_WORDS[rng.integers(len(JSON_WORDS))]
        file["gm/mapinterop/rules"] = np.frombuffer(b"".join(words), np.uint8)
    return buffer.getvalue()


def mutated_hdf5(rng, data=None):
    data = data or MODELS[rng.integers(len(MODELS))].read_bytes()
    if rng.random() < 0.3:
        return flipped(data, rng)
    buffer, names = io.BytesIO(data), []
    with h5py.File(buffer, "r+") as file:
        file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
        for name in rng.choice(names, rng.integers(1, 3)):
            array = file.pop(name)[()]
            choices = [np.nan, np.inf, -np.inf, 0, -1e38] if array.dtype.kind == "f" else NUMBERS
            if len(array):
                array[rng.integers(len(array))] = np.array(choices[rng.integers(len(choices))]).astype(array.dtype)
            file[name] = array[: rng.integers(len(array) + 1)] if rng.random() < 0.15 else array
    return buffer.getvalue()


def mutated_sample(kind, rng):
    """Words are replaced by odd ones or by others of the file, or moved, dropped or repeated."""
    paths = [path for path in SAMPLES if path.suffix.replace(".xml", ".xmlbif", path.suffix == ".xml") == f".{kind}"]
    data = paths[rng.integers(len(paths))].read_bytes()
    if rng.random() < 0.2:
        return flipped(data, rng)
    words = re.findall(rb"[\w.+-]+|\s+|.", data, re.DOTALL)
    for _ in range(rng.integers(1, 4)):
        at, other = rng.integers(len(words) + 1, size=2)
        odd, own = [[*WORDS, *SYNTAX][rng.integers(len(WORDS) + len(SYNTAX))]], words[other : other + rng.integers(20)]
        words[at : at + rng.choice([0, 1, 1, 1, 5])] = (odd if rng.random() < 0.6 else own) * rng.choice(
            [1, 1, 1, 2, 70]
        )
    return b"".join(words)


def exercise_sample(kind, rng, folder):
    """Either our own error, which names the file; or a model that survives its own format."""
    path = Path(folder, f"m.{kind}")
    path.write_bytes(mutated_sample(kind, rng))
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", mi.MapinteropWarning)
        try:
            model = mi.read(path)
            labeling = rng.integers(model.label_counts)
            energy = model.energy(labeling)
            if len(model.arrays.values) + model.label_counts.sum() > 10**5:
                return True
            warnings.simplefilter("error", mi.ConversionWarning)
            mi.write(model, path)
        except mi.ConversionWarning:
            return True
        except mi.MapinteropError as error:
            if path.name not in str(error):
                raise
            return False
        back = mi.read(path)
        assert np.isclose(back.energy(labeling), energy, rtol=1e-12)
        assert (back.variable_names, back.state_names) == (model.variable_names, model.state_names)
        return True


def exercise(kind, seed, folder):
    """Either our own error, or a model that can be evaluated and that survives HDF5. Says whether it was a model."""
    rng = np.random.default_rng(seed)
    if kind not in ("uai", "hdf5", "rules"):
        return exercise_sample(kind, rng, folder)
    path = Path(folder, rng.choice(["m.uai", "m.LG"]) if kind == "uai" else "m.h5")
    path.write_bytes({"uai": mutated_uai, "hdf5": mutated_hdf5, "rules": mutated_rules}[kind](rng))
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", mi.MapinteropWarning)
        for read in (mi.read_evidence, lambda path: mi.read_labeling(path, mi.FactorGraph([2] * 3))):
            try:
                read(path)
            except mi.MapinteropError as error:
                if path.name not in str(error):
                    raise
        try:
            model = mi.read(path, **({"weights": np.ones(12)} if kind == "hdf5" else {}))
            labeling = rng.integers(model.label_counts)
            energy = model.energy(labeling)
            mi.write(model, Path(folder, "out.h5"))
        except mi.MapinteropError:
            return False
        assert np.isclose(mi.read(Path(folder, "out.h5")).energy(labeling), energy, rtol=1e-12)
        return True


if __name__ == "__main__":
    deadline, first = time.monotonic() + float(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 0
    with tempfile.TemporaryDirectory() as scratch:
        for number in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count(first)):
            print(number, end="\r", file=sys.stderr)  # the last one printed is the one that crashed
            began = time.monotonic()
            try:
                exercise(sys.argv[1], number, scratch)
            except Exception as fault:
                print(f"seed {number}: {fault!r}", flush=True)
            if time.monotonic() - began > 2:
                print(f"seed {number}: slow", flush=True)
