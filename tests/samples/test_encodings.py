"""A file gives the same numbers and settings in whatever encoding it was saved."""

import json

import numpy as np
import pytest

from common.model.errors import InputError
from common.model.text import decode_text
from common.node.site.tokens import read_token, read_token_file
from common.samples import read_samples
from common.samples.text.source import HEAD_BYTES

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("text", ["17\n3\n", "\u22121\n" * 99, "1.5 # é\n" * 99, "state_dir = 'Ключи/鍵'\n"], ids=len)
def test_unicode_keeps_every_character(text, encoding):
    assert decode_text(text.encode(encoding), unicode_only=True) == text


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("é", "cp1252"),
        ("Да", "cp1251"),
        ("síť", "cp1250"),
        ("ü à 7", "cp437"),
        ("電圧、測定", "cp932"),
        ("µ€", "mac_roman"),
    ],
)
@pytest.mark.parametrize("rows", [2, 3, 300])
def test_words_in_any_code_page_leave_the_numbers_alone(saved, words, encoding, rows):
    text = f"# {words}\n" + f"1.5 # {words}\n" * rows
    assert read_samples(saved(text.encode(encoding))).tolist() == [1.5] * rows


@pytest.mark.parametrize("shift", range(7))
def test_the_head_may_end_inside_a_character(saved, shift):
    rows = HEAD_BYTES // 6
    assert read_samples(saved(("\n" * shift + "\u22121.5\n" * rows).encode())).tolist() == [-1.5] * rows


@pytest.mark.parametrize("letter", [b"\xb5", b"\x81"])
def test_a_comment_added_in_a_code_page_costs_no_row(saved, letter):
    assert read_samples(saved("1.5\n2.5\n".encode("utf-8-sig") + b"# " + letter)).tolist() == [1.5, 2.5]


def test_the_codes_of_an_adc_are_not_taken_for_utf_16(saved):
    codes = np.random.default_rng(1).normal(2048, 30, 5000).astype("<i2")
    with pytest.raises(InputError, match="--dtype"):
        read_samples(saved(codes.tobytes()))


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_sigmf_metadata(saved, encoding):
    saved(np.array([1.5, 2.5], "<f4").tobytes(), "run.sigmf-data")
    text = json.dumps({"global": {"core:datatype": "rf32_le", "core:author": "José"}}, ensure_ascii=False)
    assert read_samples(saved(text.encode(encoding), "run.sigmf-meta")).tolist() == [1.5, 2.5]


@pytest.mark.parametrize("encoding", UNICODE)
def test_a_token(saved, encoding):
    assert read_token(saved("a-B_c9-D_e8-F_g7-H\r\n".encode(encoding))) == "a-B_c9-D_e8-F_g7-H"


def test_a_bad_token_is_a_setting_to_a_node_and_a_file_to_a_client(saved, tmp_path):
    for path in tmp_path / "missing", saved(b"\xe9" * 17):
        for read, code in (read_token, "invalid_settings"), (read_token_file, "unreadable_file"):
            with pytest.raises(InputError, match=path.name) as failure:
                read(path)
            assert failure.value.code == code
