"""Files as instruments and programs save them: each is read right, or refused with a hint that leads to that."""

import bz2
import gzip
import io
import pickle
import re
import shlex
import struct
import wave

import numpy as np
import pytest
import scipy.io

import cvrecon
from common.model.errors import InputError
from common.samples import as_samples, check_batch, open_samples, read_samples
from common.samples.text import octave
from cvrecon._client.bodies import samples_body
from cvrecon.cli.reading import Reading

ROWS = 150
X, Y = np.random.default_rng(7).normal(size=(2, ROWS)).round(4)
PAIRS = np.column_stack([X, Y])
CODES = (500 * PAIRS + 7).astype("<i2")
COUNT = np.arange(ROWS)
NO_SAMPLES = {
    "constant": 0 * COUNT,
    "rising": (COUNT * 3e-8).round(6),
    "falling": -COUNT,
    "sawtooth": COUNT % 4,
    "two-valued": np.random.default_rng(8).integers(0, 2, ROWS),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(tmp_path / "file", **options).tolist()

    return read


def saved(write, *arguments, **keywords):
    write(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def table(*columns, header="", delimiter=","):
    return saved(np.savetxt, np.column_stack(columns), "%.9g", delimiter, header=header, comments="").decode()


def refusal(read, content, **options):
    with pytest.raises(InputError) as caught:
        read(content, **options)
    return str(caught.value)


def as_hinted(read, content, **options):
    """What comes of pasting the refusal's first option into a shell."""
    option, value = re.search(r"; choose.*? --(\w+) ('[^']*'|[^ ,]+)", refusal(read, content, **options)).groups()
    return read(content, **options | {option: shlex.split(value)[0]})


def flat(array):
    return np.ravel(array).tolist()


@pytest.mark.parametrize("flaw", NO_SAMPLES)
@pytest.mark.parametrize("order", [1, -1])
def test_what_cannot_be_samples_is_neither_picked_nor_suggested(read, flaw, order):
    columns = [NO_SAMPLES[flaw], X][::order]
    arrays = dict(zip("ab", columns, strict=True))
    for content in [
        table(*columns),
        table(*columns, header="CH 1 (V),CH 2 (V)"),
        table(*columns, header="i,q"),
        saved(np.save, np.column_stack(columns)),
        saved(np.save, np.stack(columns)),
        saved(np.save, np.rec.fromarrays(columns)),
        saved(np.savez, **arrays),
        saved(scipy.io.savemat, arrays, format="4"),
    ]:
        assert flaw in refusal(read, content) and "+" not in refusal(read, content)
        assert as_hinted(read, content) == flat(X)
    assert read(table(*columns), column="0+1") == flat(np.column_stack(columns))
    with pytest.raises(InputError, match=f"{flaw}.*give one vector"):
        as_samples(np.column_stack(columns), "bob")


def test_time_is_not_picked_because_nothing_else_can_be_read(read):
    for content in [
        "t,v\n" + "".join(f"{at},mV={value}\n" for at, value in enumerate(X)),
        saved(np.save, np.array([(at, [1, 2, 3]) for at in COUNT], [("t", "f8"), ("v", "f8", 3)])),
        saved(scipy.io.savemat, {"t": COUNT, "v": np.array([X, "volts"], object)}),
    ]:
        assert re.search("'t'.* is rising.*only if it is samples", refusal(read, content))


def test_noise_and_constellations_are_not_mistaken(read):
    rng = np.random.default_rng(9)
    for rows in 17, 40, 2000:
        for levels in 2, 4, 256:
            for _ in range(20):
                symbols = rng.integers(0, levels, (rows, 2))
                assert flat(as_samples(symbols, "x").values) == flat(symbols)
    late = np.vstack([np.full((2500, 2), 0.5), PAIRS])
    assert read(table(late)) == read(saved(np.save, late)) == flat(late)
    assert "constant" in refusal(read, table(0 * late[:, 0], late[:, 1]))


def test_hints_put_i_before_q(read):
    for content in [
        table(COUNT, Y, X, header="time,Q (V),I (V)"),
        table(COUNT, X, Y, header=",0,1"),
        table(COUNT + 1, Y, X, header='"Q" "I"', delimiter=" "),
        table(COUNT, X, Y, header="x-axis,2,3\nsecond,Volt,Volt"),
        "".join(f"12:00:00,{i},{q}\n" for i, q in PAIRS),
        saved(np.savez, t=COUNT, rx_q=Y, rx_i=X),
        saved(np.save, np.array(list(zip(COUNT, PAIRS, strict=True)), [("t", "f8"), ("iq", "f8", 2)])),
    ]:
        assert as_hinted(read, content) == flat(PAIRS)
    assert "0+1" not in refusal(read, table(X, Y, header="alice,bob"))


def test_a_name_that_is_also_an_index(read):
    content = table(COUNT, X, Y, header=",0,1")
    assert "'1' is both a name and an index" in refusal(read, content, column=1)
    assert as_hinted(read, content, column="0+1") == flat(PAIRS)
    assert as_hinted(read, table(COUNT, X, Y, header="x-axis,2,3\nsecond,Volt,Volt"), column=2) == flat(X)
    assert read(table(COUNT, X, Y, header="x-axis,1,2\nsecond,Volt,Volt"), column=2) == flat(Y)


def test_names_with_digits_or_other_letters(read):
    assert as_hinted(read, table(COUNT, X, header="time,1550nm")) == flat(X)
    for header, name in ("1310nm,1550nm", "1550nm"), ("time,1550", "1550"), ("t,1.55um", "1.55um"):
        assert read(table(COUNT, X, header=header), column=name) == flat(X)
    with pytest.warns(UserWarning, match="3.0"):
        content = saved(np.save, np.rec.fromarrays([Y, X], names=["\xb5", "\u0394x"]))
    assert (read(content, column="\u0394x"), read(content, column="\xb5")) == (flat(X), flat(Y))


@pytest.mark.parametrize(
    ("header", "rows"), [("0", CODES[:, :1]), ("0,1", CODES), (f"{ROWS}", CODES[:, :1]), (f"{ROWS},2", CODES)]
)
def test_a_header_of_whole_numbers(read, header, rows):
    content = table(rows, header=header)
    assert re.search(r"line 1: .* with \+ if it is data, or else with #", refusal(read, content))
    assert read("#" + content) == flat(rows)
    assert read("+" + content) == [*map(int, header.split(",")), *flat(rows)]
    assert read(table(np.sort(NO_SAMPLES["two-valued"]))) == sorted(NO_SAMPLES["two-valued"])


def test_an_option_without_effect(read, tmp_path):
    for content, option in [
        (table(X), {"variable": "rx"}),
        (table(X), {"column": "rx"}),
        (saved(np.save, X), {"variable": "rx"}),
        (saved(np.save, X), {"column": "0+1"}),
        (saved(np.savez, X), {"column": "rx"}),
    ]:
        assert f"--{next(iter(option))} has no effect" in refusal(read, content, **option)
        assert read(content) == flat(X)

    np.save(plain := tmp_path / "plain.npy", X)
    np.savez(named := tmp_path / "named.npz", tx=X, rx=Y)
    pair = Reading("rx", None, None).open_pair(plain, named, tmp_path)
    assert [flat(one.values) for one in pair] == [flat(X), flat(Y)]
    for variable, files in ("rx", (plain, plain)), ("tx,rx", (plain, named)):
        with pytest.raises(InputError, match="--variable has no effect"):
            Reading(variable, None, None).open_pair(*files, tmp_path)


@pytest.mark.parametrize("dtype", [None, "int16", "cf32_le"])
def test_a_signature_wins_over_dtype(read, dtype):
    with wave.open(sound := io.BytesIO(), "wb") as writer:
        writer.setparams((2, 2, 96_000, 0, "NONE", ""))
        writer.writeframes(CODES.tobytes())
    packed = gzip.compress(saved(np.save, CODES), mtime=0)
    for content in [
        sound.getvalue(),
        saved(scipy.io.savemat, {"A": CODES @ [1, 1j], "Tinterval": 1e-9, "note": "scope"}, format="4"),
        packed[:3] + b"\x14" + packed[4:10] + b"\4\0AB\0\0a comment\0" + packed[10:],
    ]:
        assert read(content, dtype=dtype) == flat(CODES)
    data = CODES.tobytes()
    for content, name in [
        (sound.getvalue()[:-8], "WAV"),
        (b"AG10" + struct.pack("<3i", 16 + len(data), 1, 140) + data, "Keysight"),
        (b"RG01" + struct.pack("<3i", 16 + len(data), 1, 140) + data, "Rigol"),
        (b"#9%09d" % (16 + len(data)) + b"WAVEDESC".ljust(16, b"\0") + data, "LeCroy"),
        (b"\x0f\x0f:WFM#003" + data, "Tektronix"),
        (b":WFMPRE:BYT_NR 2;:CURVE #3600" + data, "Tektronix"),
        (b"TDSm\x0e\0\0\0" + data, "TDMS"),
        (bz2.compress(data), "bzip2"),
        *((pickle.dumps(CODES, protocol), "pickle") for protocol in range(6)),
    ]:
        assert name in (cause := refusal(read, content, dtype=dtype)) and "--dtype" not in cause


def test_raw_samples_are_not_taken_for_a_header(read):
    for start in b"\x80\2", b"\x80\4", b"\x1f\x8b", b"#1", b"AG":
        assert read(start + CODES.tobytes(), dtype="int16")[1:] == flat(CODES)
    assert "starts with a header" in refusal(
        read, b"digitiser 7, 1 GS/s, 16 bit, run 9\n" + CODES.tobytes(), dtype="i2"
    )


def test_a_scpi_block(read):
    def block(data):
        return b"#8%08d" % len(data) + data + b"\n"

    assert read(block(",".join(map(str, X)).encode())) == read(block(table(X).encode())) == flat(X)
    assert read(block(CODES.tobytes()), dtype="int16") == flat(CODES)
    assert "SCPI block header #8" in refusal(read, block(table(X).encode())[:-9])
    assert read("#5000000\n" + table(X)) == flat(X)


def test_octave(read, monkeypatch):
    def variable(name, kind, body):
        return f"# name: {name}\n# type: {kind}\n{body}\n\n\n"

    monkeypatch.setattr(octave, "BLOCK_BYTES", 101)
    shape = f"# rows: {ROWS}\n# columns: {{}}\n".format
    arrays = {
        "x": (variable("x", "matrix", f"# rows: 1\n# columns: {ROWS}\n " + table([X], delimiter=" ")), X),
        "iq": (variable("iq", "float matrix", shape(2) + table(PAIRS, delimiter=" ")), PAIRS),
        "z": (variable("z", "complex matrix", shape(1) + "".join(f" ({i},{q})\n" for i, q in PAIRS)), PAIRS),
        "adc": (variable("adc", "int16 matrix", f"# ndims: 2\n {ROWS} 2\n" + table(CODES.T.ravel())), CODES),
    }
    settings = variable("rate", "scalar", "1e9") + variable("note", "string", "# elements: 1\n# length: 3\n1.5")
    content = "# Created by Octave\n" + settings + "".join(text for text, _ in arrays.values())
    assert re.search("4 arrays: 'x'.*'adc'.*--variable", refusal(read, content))
    for name, (text, values) in arrays.items():
        assert read(content, variable=name) == read((text + settings).replace("\n", "\r\n")) == flat(values)
    assert "heading says 300" in refusal(read, content[:-20], variable="adc")


def test_labview_and_repeated_headers(read):
    top = "LabVIEW Measurement\t\n***End_of_Header***\t\n"
    segment = "\t\nChannels\t2\t\t\n***End_of_Header***\t\t\t\nX_Value\t{}\t{}\tComment\n"
    rows = [f"\t{q}\t{i}\n" for i, q in PAIRS]
    rows[0] = rows[0].replace("\n", "\tlaser on\n")
    assert read(top + segment.format("Q", "I") + "".join(rows)) == flat(PAIRS)
    assert "'Voltage_1'" in refusal(read, top + segment.format("Voltage_0", "Voltage_1") + "".join(rows))
    one_channel = "\t\nChannels\t1\t\nDelta_X\t1E-9\t\n***End_of_Header***\t\t\nX_Value\tVoltage\tComment\n"
    assert read(top + one_channel + "".join(f"\t{value}\n" for value in X)) == flat(X)
    for first, header, lines, column in [
        (top, segment.format("Q", "I"), rows, None),
        ("", ",0,1\n", table(COUNT, PAIRS).splitlines(True), "index:1+index:2"),
    ]:
        content = first + header + "".join(lines[:70]) + header + "".join(lines[70:])
        assert re.search(r"line \d\d: .* repeated header.* segments", refusal(read, content, column=column))
        assert read(first + header + "".join(lines), column=column) == flat(PAIRS)


@pytest.mark.parametrize("code", [9.9e37, -9.91e37, 999999.0])
@pytest.mark.parametrize("count", [1, 30])
def test_an_overload_is_named_by_its_place(read, code, count):
    overloaded = PAIRS.copy()
    overloaded[40 : 40 + count, 1] = code
    assert f"line 44: a value is {code:G}" in refusal(read, table(overloaded, header="I,Q\n\n# volts"))
    assert "index 81 (entry 40)" in refusal(read, saved(np.save, overloaded.astype("f4")))
    with pytest.raises(InputError, match="index 81 "):
        check_batch(as_samples(overloaded, "bob"))
    assert read(table(overloaded.clip(-4, 4))) == flat(overloaded.clip(-4, 4))


def test_heavy_tails_and_rounded_zeros_are_no_overload():
    check_batch(as_samples(np.random.default_rng(1).standard_cauchy(1_000_000), "x"))
    check_batch(as_samples(np.exp(0.5j * np.pi * np.random.default_rng(1).integers(1, 5, 10_000)), "x"))


@pytest.mark.long
def test_a_glitch_short_of_an_overload_is_reconciled_around():
    alice, noise = np.random.default_rng(1).normal(size=(2, 40_000))
    bob = alice + noise / 2
    bob[777] = 9999
    result = cvrecon.reconcile(alice, bob, profile="fast", workers=1)
    assert np.array_equal(result.alice_key, result.bob_key) and result.report.efficiency > 0.8


@pytest.mark.parametrize("symbols", [np.sort(X + 1j * Y), X + 0j, CODES])
def test_an_array_reaches_the_node_as_the_client_read_it(tmp_path, symbols):
    (tmp_path / "upload").write_bytes(b"".join(samples_body(symbols).chunks()))
    received = open_samples(tmp_path / "upload")
    assert (received.samples_per_entry, flat(received.values)) == (2, flat(symbols.view(symbols.real.dtype)))
