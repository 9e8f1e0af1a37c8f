"""HDF5 files that hold more than a model, or less."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import mapinterop as mi
from mapinterop_opengm import _writer
from truth import OPENGM

MODEL = mi.generate.grid(3, 3, 2)


def test_writing_a_group_keeps_references_scales_links_and_the_user_block(tmp_path):
    with h5py.File(tmp_path / "m.h5", "w", userblock_size=1024) as file:
        file["axis"], file["data"], file["runs/old/x"] = np.arange(3), np.ones(3), 1
        file["axis"].make_scale()
        file["data"].dims[0].attach_scale(file["axis"])
        file["twin"], file.attrs["pointer"] = file["data"], file["axis"].ref
    with (tmp_path / "m.h5").open("r+b") as stream:
        stream.write(b"3 notes")
    mi.write(MODEL, f"{tmp_path}/m.h5:runs/old")
    with h5py.File(tmp_path / "m.h5") as file:
        assert (file[file.attrs["pointer"]].name, file["data"].dims[0][0].name) == ("/axis", "/axis")
        assert (file["twin"] == file["data"], "x" in file["runs/old"]) == (True, False)
    assert (tmp_path / "m.h5").read_bytes().startswith(b"3 notes")
    assert mi.read(f"{tmp_path}/m.h5:runs/old").num_factors == MODEL.num_factors


def test_overlapping_writers_lose_no_group(tmp_path, monkeypatch):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: mi.write(MODEL, f"{tmp_path}/m.h5:g{k}"), range(8)))
    with h5py.File(tmp_path / "m.h5") as file:
        assert len(file) == 8
    monkeypatch.setattr(_writer, "write_extras", lambda *_: (tmp_path / "m.h5").write_text("another program's"))
    with pytest.raises(mi.FormatError, match="changed the file meanwhile"):
        mi.write(MODEL, f"{tmp_path}/m.h5:late")
    assert (tmp_path / "m.h5").read_text() == "another program's"


@pytest.mark.parametrize("words", ["never written", "filter 32999"])
def test_data_that_cannot_be_had(tmp_path, words):
    shutil.copyfile(OPENGM / "explicit.h5", tmp_path / "m.h5")
    with h5py.File(tmp_path / "m.h5", "r+") as file:
        values = file.pop(name := "gm/function-id-16000/values")[()]
        if words == "never written":
            file.create_dataset(name, values.shape, "f8", chunks=(2,))[:4] = values[:4]
        else:
            options = {"chunks": values.shape, "compression": 32999, "allow_unknown_filter": True}
            file.create_dataset(name, values.shape, "f8", **options).id.write_direct_chunk((0,), values.tobytes())
    with pytest.raises(mi.FormatError, match=words):
        mi.read(tmp_path / "m.h5")


@pytest.mark.parametrize("size", [512, 8192])
def test_a_result_file_with_a_user_block(tmp_path, size):
    with h5py.File(tmp_path / "r.h5", "w", userblock_size=size) as file:
        file["states"] = np.ones(9, np.uint64)
    assert mi.read_labeling(tmp_path / "r.h5", MODEL).tolist() == [1] * 9
