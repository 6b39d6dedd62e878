import hashlib
import pickle
import struct

import numpy as np
import pytest

from common.model.errors import InputError
from common.samples import Samples, as_samples, check_batch, fingerprint_chunks, open_samples, spool

VALUES = np.random.default_rng(1).integers(0, 100, 24)


def saved(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    return tmp_path / "x.npy"


@pytest.mark.parametrize("dtype", ["i1", "u1", ">i2", "<u4", ">i8", "f2", ">f4", "<f8", ">f8", "g"])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1), (1, 1, -1)])
def test_every_type_and_vector_shape_gives_the_same_samples(tmp_path, dtype, shape):
    samples = open_samples(saved(tmp_path, VALUES.astype(dtype).reshape(shape)))
    assert samples.values.tolist() == VALUES.tolist()
    assert samples.values.dtype.isnative
    assert samples.samples_per_entry == 1


@pytest.mark.parametrize("memory_bytes", [8, 1 << 20])
def test_complex_and_iq_are_interleaved(tmp_path, monkeypatch, memory_bytes):
    monkeypatch.setattr(spool, "MEMORY_BYTES", memory_bytes)
    pairs = VALUES.reshape(-1, 2)
    symbols = pairs @ [1, 1j]
    for array in symbols, symbols.astype(">c8"), symbols.astype("G"), pairs, np.asfortranarray(pairs), pairs.T.copy():
        for samples in open_samples(saved(tmp_path, array), spool=tmp_path), as_samples(array, "x"):
            assert samples.values.tolist() == VALUES.tolist()
            assert samples.samples_per_entry == 2
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]


def test_a_plain_file_is_mapped(tmp_path):
    path = saved(tmp_path, np.zeros(4, np.uint8))
    values = open_samples(path).values
    with open(path, "r+b") as file:
        file.seek(-1, 2)
        file.write(b"\7")
    assert values.tolist() == [0, 0, 0, 7]


def test_bad_files_are_refused_by_name(tmp_path):
    path = tmp_path / "x.npy"
    for content, cause in [
        (b"", "empty"),
        (pickle.dumps(VALUES), "pickle"),
        (saved(tmp_path, np.array([{}])).read_bytes(), "pickle"),
        (saved(tmp_path, VALUES).read_bytes()[:-1], "cut short"),
        (saved(tmp_path, VALUES).read_bytes()[:20], "header"),
        (saved(tmp_path, VALUES.reshape(2, 3, 4)).read_bytes(), "shape"),
        (saved(tmp_path, VALUES > 3).read_bytes(), "bool"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"^upload: .*{cause}"):
            open_samples(path, name="upload")
    with pytest.raises(InputError, match=r"absent.*No such file"):
        open_samples(tmp_path / "absent")


@pytest.mark.parametrize("array", [[[1, 2], [3]], ["a"], None, np.ma.masked_equal([1, 2], 1)])
def test_bad_arrays_are_refused(array):
    with pytest.raises(InputError, match=r"^alice: "):
        as_samples(array, "alice")


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_the_first_bad_index_is_named(bad):
    values = np.ones(300_000)
    values[[200_001, 200_005, 299_999]] = bad
    with pytest.raises(InputError, match="index 200001 "):
        check_batch(as_samples(values, "x"))


def test_size_and_constancy():
    check_batch(as_samples(np.arange(10_000), "x"))
    check_batch(as_samples(np.repeat([1, 2], 1 << 17), "x"))
    for values, code in [
        (np.empty(0), "empty_input"),
        (np.arange(9_999), "too_few_samples"),
        (np.full(300_000, 2.5), "constant_input"),
        (np.broadcast_to(1, (1 << 30) + 1), "too_large"),
    ]:
        with pytest.raises(InputError) as caught:
            check_batch(Samples(values, 1, "x"))
        assert caught.value.code == code


def test_fingerprint_is_little_endian_float64():
    digest = hashlib.sha256(b"".join(fingerprint_chunks(VALUES.astype(">i2"))))
    assert digest.digest() == hashlib.sha256(struct.pack("<24d", *VALUES)).digest()
