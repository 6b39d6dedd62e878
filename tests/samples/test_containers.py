import gzip
import hashlib
import io
import json
import lzma
import os
import struct
import tarfile
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from common.model.errors import InputError
from common.samples import hdf5, limits, open_samples, read_samples, reader, sigmf, spool
from cvrecon._client.bodies import samples_body

VALUES = np.random.default_rng(3).integers(0, 100, 40)
MATLAB_FILES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def save_hdf5(file, arrays, **options):
    with h5py.File(file, "w") as root:
        for name, array in arrays.items():
            root.create_dataset(name, data=array, **(options if np.ndim(array) else {}))


def save_mat73(file, arrays):
    with h5py.File(file, "w", userblock_size=512) as root:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            root.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_("double")
        root.create_dataset("title", data=np.arange(65, 75, dtype="u2")).attrs["MATLAB_class"] = np.bytes_("char")
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = [
    ("npz", lambda file, arrays: np.savez(file, **arrays)),
    ("npz", lambda file, arrays: np.savez_compressed(file, **arrays)),
    ("mat5", lambda file, arrays: scipy.io.savemat(file, arrays)),
    ("mat5", lambda file, arrays: scipy.io.savemat(file, {"run": {"note": "x", **arrays}}, do_compression=True)),
    ("hdf5", save_hdf5),
    ("hdf5", lambda file, arrays: save_hdf5(file, {f"a/b/{k}": v for k, v in arrays.items()}, compression="gzip")),
    ("mat73", save_mat73),
]


def written(write, arrays):
    file = io.BytesIO()
    write(file, arrays)
    return file.getvalue()


@pytest.fixture(scope="module", autouse=True)
def hdf5_in_this_process():
    """Quicker, and within reach of patched limits. test_hdf5_process.py covers the child process."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "read_hdf5_apart", hdf5.read_hdf5)
        yield


@pytest.fixture(scope="module")
def upload(tmp_path_factory):
    path = tmp_path_factory.mktemp("containers") / "upload"

    def upload(content):
        path.unlink(missing_ok=True)  # an earlier array may still map it
        path.write_bytes(content)
        return path

    return upload


@seeded
@given(
    st.sampled_from(WRITERS),
    st.sampled_from(["i1", "u1", ">i2", "u4", "i8", "f4", ">f8"]),
    st.sampled_from(["vector", "row", "column", "complex", "two columns", "two rows"]),
    st.sampled_from([8, 1 << 20]),
)
def test_every_container_gives_the_values(upload, writer, dtype, layout, memory_bytes):
    values = VALUES.astype(dtype)
    pairs = values.reshape(-1, 2)
    singles = {"vector": values, "row": values[None], "column": values[:, None]}
    array = {**singles, "complex": pairs @ [1, 1j], "two columns": pairs, "two rows": pairs.T}[layout]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "MEMORY_BYTES", memory_bytes)
        samples = open_samples(upload(written(writer[1], {"rate": 1e9, "x": array})))
    assert (samples.format, samples.values.tolist()) == (writer[0], VALUES.tolist())
    assert samples.samples_per_entry == (1 if layout in singles else 2)


@pytest.mark.parametrize("write", [write for _, write in WRITERS])
def test_several_arrays_or_columns_are_listed(upload, write):
    path = upload(written(write, {"tx": VALUES[0::2], "rx": VALUES[1::2], "table": VALUES.reshape(10, 4)}))
    with pytest.raises(InputError, match=r"(?=.*tx')(?=.*rx').*--variable"):
        read_samples(path)
    with pytest.raises(InputError, match=r"no variable 'y'.*rx'"):
        read_samples(path, variable="y")
    with pytest.raises(InputError, match=r"4 columns.*--column"):
        read_samples(path, variable="table")
    assert read_samples(path, variable="rx").tolist() == VALUES[1::2].tolist()
    assert read_samples(path, variable="tx+rx").tolist() == VALUES.tolist()
    assert read_samples(path, variable="table", column=3).tolist() == VALUES[3::4].tolist()


@seeded
@given(st.sampled_from(WRITERS[:4]), st.data())
def test_damage_gives_samples_or_an_input_error(upload, writer, data):
    content = bytearray(written(writer[1], {"x": VALUES * 1j}))
    place = data.draw(st.integers(0, len(content) - 1))
    with pytest.raises(InputError):
        read_samples(upload(content[: min(place, len(content) - 8)]))
    content[place] = data.draw(st.integers(0, 255))
    try:
        assert len(read_samples(upload(content))) in (40, 80)
    except InputError as error:
        assert "upload: " in str(error)


@pytest.mark.skipif(not MATLAB_FILES.is_dir(), reason="this SciPy comes without its test files")
@pytest.mark.parametrize("name", ["testdouble", "testcomplex", "testminus"])
@pytest.mark.parametrize("version", ["4.2c_SOL2", "6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_files_that_matlab_wrote(name, version):
    path = MATLAB_FILES / f"{name}_{version}.mat"
    expected = scipy.io.loadmat(path)[name].ravel() * 1.0
    assert read_samples(path).tolist() == expected.view(np.float64).tolist()


def test_no_link_leads_out_of_hdf5(tmp_path):
    save_hdf5(tmp_path / "other.h5", {"x": VALUES})
    VALUES.tofile(tmp_path / "other.bin")
    with h5py.File(tmp_path / "x.h5", "w") as root:
        root["outside"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/")
        root["through"] = h5py.SoftLink("/outside/x")
        root.create_dataset("stored", (40,), "i8", external=[(str(tmp_path / "other.bin"), 0, 320)])
        layout = h5py.VirtualLayout((40,), "i8")
        layout[:] = h5py.VirtualSource(str(tmp_path / "other.h5"), "x", (40,))
        root.create_virtual_dataset("virtual", layout)
        root["own"] = -VALUES
        root["alias"] = h5py.SoftLink("/own")
        root["loop"] = root
    for variable in "outside", "outside/x", "through", "stored", "virtual":
        with pytest.raises(InputError, match="link"):
            read_samples(tmp_path / "x.h5", variable=variable)
    for variable in None, "alias", "/own":
        assert read_samples(tmp_path / "x.h5", variable=variable).tolist() == (-VALUES).tolist()


def test_a_pickle_in_npz_is_not_run(upload, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(InputError, match="pickle"):
        read_samples(upload(written(WRITERS[0][1], {"x": np.array([Trap()])})))
    assert not (tmp_path / "ran").exists()


def test_huge_claims_are_refused(upload, monkeypatch):
    npy = written(np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": (1 << 40,)})
    mat = written(scipy.io.savemat, {"x": VALUES}).replace(
        struct.pack("<2i", 1, 40), struct.pack("<2i", 1 << 20, 1 << 20)
    )
    contents = [npy, zipped({"x.npy": npy}), mat]
    for length in 1 << 40, 1 << 29:
        file = io.BytesIO()
        with h5py.File(file, "w") as root:
            root.create_dataset("x", (length,), "f8", chunks=(1024,))
        contents.append(file.getvalue())
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 1 << 16)
    zeros = np.zeros(1 << 18)
    contents += [written(write, {"x": zeros}) for _, write in WRITERS[1:6:2]]
    contents += [pack(written(np.save, zeros)) for pack in (gzip.compress, lzma.compress)]
    for content in contents:
        with pytest.raises(InputError, match="too large") as caught:
            read_samples(upload(content))
        assert caught.value.code == "too_large"


def test_an_unfinished_hdf5_array_is_refused(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as root:
        root.create_dataset("x", (80,), "f8", chunks=(40,))[:40] = VALUES
    with pytest.raises(InputError, match="never written"):
        read_samples(tmp_path / "x.h5")


@pytest.mark.long
@pytest.mark.parametrize("write", [write for _, write in WRITERS])
def test_memory_does_not_grow_with_the_array(upload, monkeypatch, write):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 1 << 16)
    array = np.arange(1 << 20) * (1 + 1j)
    path = upload(written(write, {"x": array}))
    tracemalloc.start()
    values = open_samples(path).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(values, array.view(float))
    assert peak < array.nbytes / 2


@pytest.mark.parametrize(
    ("name", "stored"), [("int16", "<i2"), (">f4", ">f4"), ("complex64", "<f4"), ("ci16_be", ">i2"), ("cu8", "u1")]
)
def test_raw(upload, name, stored):
    path = upload(VALUES.astype(stored).tobytes())
    samples = open_samples(path, dtype=name)
    assert (samples.format, samples.values.tolist()) == ("raw", VALUES.tolist())
    assert samples.samples_per_entry == (2 if name[0] == "c" else 1)
    for dtype, cause in (None, "--dtype"), ("float", "known size"), ("O", "known size"), ("f8", "multiple"):
        with pytest.raises(InputError, match=cause):
            read_samples(upload(bytes(range(20))), dtype=dtype)


@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2"])
@pytest.mark.parametrize("centre", [40, 50, 53, 100])
def test_raw_codes_that_are_printable_stay_raw(upload, dtype, centre):
    codes = np.random.default_rng(6).normal(centre, 3, 20_000).astype(dtype)
    assert np.array_equal(read_samples(upload(codes.tobytes()), dtype=dtype), codes)


def recording(datatype="ci16_le", data=None, captures=(), **fields):
    data = VALUES.astype("<i2").tobytes() if data is None else data
    fields = {"datatype": datatype, "version": "1.2.0", "sha512": hashlib.sha512(data).hexdigest(), **fields}
    meta = {"global": {f"core:{key}": value for key, value in fields.items()}, "captures": captures, "annotations": []}
    return {"run.1.sigmf-meta": json.dumps(meta).encode(), "run.1.sigmf-data": data}


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(files):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(f"run/{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def test_sigmf_pair_and_archives(tmp_path, upload):
    files = recording()
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for name in *files, "run.1":
        assert read_samples(tmp_path / name).tolist() == VALUES.tolist()
        pieces = sigmf.pair_as_archive(tmp_path / name)
        archive = b"".join(piece if isinstance(piece, bytes) else piece.read_bytes() for piece in pieces)
        assert read_samples(upload(archive)).tolist() == VALUES.tolist()
    assert sigmf.pair_as_archive(upload(archive)) is None
    for content in tarred(files), zipped(files), gzip.compress(tarred(files)), lzma.compress(tarred(files)):
        samples = open_samples(upload(content))
        assert (samples.format, samples.samples_per_entry, samples.values.tolist()) == ("sigmf", 2, VALUES.tolist())


def test_sigmf_channels_and_headers(upload):
    path = upload(tarred(recording(num_channels=2)))
    assert read_samples(path, column=1).tolist() == VALUES.reshape(-1, 4)[:, 2:].ravel().tolist()
    with pytest.raises(InputError, match="--column"):
        read_samples(path)
    captures = [{"core:sample_start": start, "core:header_bytes": 3} for start in (0, 2)]
    files = recording("cu8", b"HHH\1\2\3\4HHH\5\6T", captures, trailing_bytes=1)
    assert read_samples(upload(tarred(files))).tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(("offset", "first"), [(0, 0), (50, 50), (50, 0)])
def test_sigmf_headers_count_from_the_offset(upload, offset, first):
    captures = [{"core:sample_start": first + start, "core:header_bytes": 3} for start in (0, 2)]
    files = recording("cu8", b"HHH\1\2\3\4HHH\5\6", captures, offset=offset)
    assert read_samples(upload(tarred(files))).tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("name", ["run.1.dat", "capture.bin"])
def test_a_data_file_of_any_name_is_read_by_its_metadata(tmp_path, upload, name):
    meta, data = recording("cu8", b"HH\1\2\3\4", [{"core:header_bytes": 2}], dataset=name).values()
    for file, content in {"run.1.sigmf-meta": meta, name: data, "a.sigmf-meta": b"[", "other.bin": data}.items():
        (tmp_path / file).write_bytes(content)
    sent = upload(b"".join(samples_body(tmp_path / name).chunks()))
    for path, dtype in (tmp_path / name, None), (tmp_path / name, "int16"), (sent, None):
        assert read_samples(path, dtype=dtype).tolist() == [1, 2, 3, 4]
    assert len(read_samples(tmp_path / "other.bin", dtype="u1")) == 6


def test_a_missing_hdf5_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as root:
        dataset = root.create_dataset("x", (40,), "f8", chunks=(40,), compression=32015, allow_unknown_filter=True)
        dataset.id.write_direct_chunk((0,), b"packed")
    with pytest.raises(InputError, match=r"filter 32015 \(Zstandard\).*gzip"):
        read_samples(tmp_path / "x.h5")


def test_bad_sigmf(upload):
    upload(b"").with_name("neighbour").write_bytes(bytes(80))
    for content, cause in [
        (recording(dataset="neighbour")["run.1.sigmf-meta"], "without its samples"),
        (tarred(recording(dataset="../x")), "no folder"),
        (tarred(recording(sha512="00")), "sha512"),
        (tarred(recording("cf128")), "datatype"),
        (tarred(recording(data=bytes(7))), "whole number"),
        (tarred({"x": b"1"}), "no .sigmf-meta"),
        (zipped({"[Content_Types].xml": b"", "xl/workbook.xml": b""}), "CSV"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_samples(upload(content))


def test_a_folder_or_a_pipe_is_refused(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    for path, cause in (tmp_path, "is a folder"), (tmp_path / "fifo", "is a pipe"):
        with pytest.raises(InputError, match=cause):
            read_samples(path)
