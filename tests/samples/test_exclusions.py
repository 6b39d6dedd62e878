import numpy as np
import pytest
import scipy.io

from common.model.errors import InputError
from common.samples import as_samples
from common.samples.exclusions import exclusion_mask

REAL = as_samples(np.zeros(21), "alice")


def excluded(source, samples=REAL):
    mask = exclusion_mask(source, samples)
    assert len(mask) == (len(samples.values) + 7) // 8
    return np.flatnonzero(np.unpackbits(mask, bitorder="little")).tolist()


def test_a_complex_entry_is_two_samples():
    assert excluded([20, 3, 3, 0]) == excluded({0, 3, 20}) == [0, 3, 20]
    assert excluded([20, 3, 3, 0], as_samples(np.zeros(21, complex), "alice")) == [0, 1, 6, 7, 40, 41]
    assert excluded(np.array([100], np.int8), as_samples(np.zeros(101, complex), "alice")) == [200, 201]
    assert excluded([]) == []


@pytest.mark.parametrize("text", ["3\n17\n", "index\r\n17\r\n3", "3,17", "3 17\n", "3.0e+00\n1.7e+01\n", "3, 17, 3"])
def test_text_files(tmp_path, text):
    (tmp_path / "x").write_text(text)
    assert excluded(tmp_path / "x") == [3, 17]


def test_binary_and_empty_files(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"pilots": 5.0})
    np.save(tmp_path / "x.npy", np.empty(0, int))
    (tmp_path / "x.txt").write_text("# none\n")
    np.savez(tmp_path / "x.npz", pilots=np.arange(20), count=20)
    assert excluded(tmp_path / "x.npz") == list(range(20))
    assert [excluded(tmp_path / name) for name in ("x.mat", "x.npy", "x.txt")] == [[5], [], []]


@pytest.mark.parametrize("header", ["index", '"pilot index"\r\n', "index (from 0)\n", ",0\n", "# run 5\nindex,\n"])
def test_a_header_alone_excludes_nothing(tmp_path, header):
    (tmp_path / "x").write_text(header)
    assert excluded(tmp_path / "x") == []


@pytest.mark.parametrize("text", ["0:10:20", "every tenth entry is a pilot", "True", "all", "True\nFalse\n", "0 to 9"])
def test_words_are_no_empty_list(tmp_path, text):
    (tmp_path / "x").write_text(text)
    with pytest.raises(InputError):
        excluded(tmp_path / "x")


@pytest.mark.parametrize("length", [20, 21, 42, 50])
@pytest.mark.parametrize("one", [1, 1.0, 255, True])
def test_a_mask_of_any_length_is_refused(tmp_path, length, one):
    mask = (np.arange(length) % 5 == 3) * np.array(one)
    np.save(tmp_path / "x.npy", mask)
    np.savetxt(tmp_path / "x.csv", mask, "%g", header="pilot", comments="")
    np.savetxt(tmp_path / "row.csv", [mask], "%g", ",")
    for source in mask, *tmp_path.iterdir():
        with pytest.raises(InputError, match=r"is a mask.*indices"):
            excluded(source, as_samples(np.zeros(300), "alice"))
    assert excluded([0, 1]) == [0, 1]


@pytest.mark.parametrize(
    ("indices", "cause"),
    [
        ([1, -1], "item 1 is -1"),
        ([1.5], "whole number"),
        ([np.nan], "whole number"),
        ([21], "21 entries; indices count from 0"),
        ([[5, 9], [1, 3], [7, 8]], "one list"),
        (np.arange(21) % 2, "mask"),
        (np.arange(21) > 2, "is a mask"),
    ],
)
def test_bad_indices(indices, cause):
    with pytest.raises(InputError, match=f"^exclude: .*{cause}"):
        exclusion_mask(indices, REAL)
