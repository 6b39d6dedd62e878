import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common.model.errors import InputError
from common.samples import open_samples, read_samples
from common.samples.text import source

VALUES = [1.5, -0.25, 0.003, 12.0, -7.125, 0.05]
LONG = np.random.default_rng(2).standard_normal(6000).tolist()
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "upload"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(path, **options).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-0.25\n0.003\n12\n-7.125\n0.05",
        "+1.5\n\u2212.25\n3E-3\n1.2D+01\n-7.125d0\n5e-2\n\x1a",
        "1,5\n-0,25\n0,003\n12\n-7,125\n0,05\n",
        '"1,5"\n"-0,25"\n"3E-3"\n12\n"-7,125"\n"0,05"\n',
        "Run 5, 2024-05-01\nGain: 1.5\n\nvolts\n1.5\n-0.25 # odd\n% note\n0.003\n  \n12\n// x\n-7.125\n0.05\n# end",
        "1.5,\n-0.25,\n0.003,\n12,\n-7.125,\n0.05\n",
        "1.5, -0.25, 0.003, 12, -7.125, 0.05,\n",
        "# row\n1,5;-0,25;0,003;12;-7,125;0,05",
        "1.5 -0.25   0.003 12 -7.125 0.05",
        "1.5,-0.25\n0.003,12\n-7.125,0.05\n,\n,\n",
        "I,Q\n1.5,-0.25,\n0.003,12,\n-7.125,0.05,\n",
        "Q (V);I (V)\n-0,25;1,5\n12;0,003\n0,05;-7,125\n",
        "sep=;\nreal;imag\nV;V\n1,5;-0,25\n0,003;12\n-7,125;0,05\n",
        "Rate,1e9\nPoints,3\nbob_I,bob_Q\n1.5,-0.25\n0.003,12\n-7.125,0.05\n",
        "My run,\n,\n1.5,-0.25\n0.003,12\n-7.125,0.05\n",
        "# my data\n  1,5  -0,25\n 0,003  12\n-7,125  0,05\n",
        "1.5\t\t-0.25\n0.003\t12\n-7.125\t0.05\n",
        'when,I,Q\n"May 1, 12:00",1.5,-0.25\n"May 1, 12:01",0.003,12\n"May 1, 12:02",-7.125,0.05\n',
        "1.5-0.25i\n3e-3+12i\n-7.125+0.05I\n",
        " (1.5+-0.25j)\n (0.003+12j)\n (-7.125+0.05j)\n",
        "1.5 - 0.25i\n0.003 + 12i\n-7.125 + 0.05i\n",
        "1,5-0,25i\n0,003+12i\n-7,125+0,05i\n",
        "1.5 - 0.25i   0.003 + 12i  -7.125 + 0.05i\n",
        " (   1.5+  -0.25j)\n ( 0.003+     12j)\n (-7.125+   0.05j)\n",
        "(  +1.5  -0.25j)  (+0.003    +12j)  (-7.125  +0.05j)\n",
        "   1.5+  -0.25i\n 0.003+     12i\n-7.125+   0.05i\n",
        "(1.5,-0.25)\n(3e-3,12)\n(-7.125,0.05)\n",
        "z\n(  1.5 , -0.25 )\n(  3.0D-03 ,  12. )\n( -7.125 ,  0.05 )\n",
        "(1.5, -0.25), (0.003, 12), (-7.125, 0.05)",
        "Q I\n-0.25,1.5\n12,0.003\n0.05,-7.125\n",
        "Q,I,Comment\n-0.25,1.5,first row\n12,0.003\n0.05,-7.125\n",
    ],
)
def test_spellings_of_one_file(read, text):
    assert read(text) == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("12,5\n13,75\n", "line 1: '12,5' is ambiguous"),
        ("1,234\n2,001\n512\n", "line 1: .* thousands"),
        ("998\n1.002\n", "line 2: .* thousands"),
        ("1,234.5\n2,345.5\n", "line 1: .* thousands"),
        ("1 234,5\n2 345,5\n", "line 1: .* thousands"),
        ("0,05,1,25\n-1,5,0,75\n", "line 1: .* both as decimal"),
        ("1.5\n2.5\n3,05\n4.5\n5.5\n", "line 3: "),
        ("1.2.3\n2.5\n3.5\n", "line 1: '1.2.3' may be a damaged row"),
        ("x\nn/a\n2.5\n3.5\n", "line 2: 'n/a'"),
        ("x\nca. 1.5\n2.5\n3.5\n", "line 2: "),
        ("I,Q\n,0.5\n2.5,1.5\n3.5,0.5\n", "line 2: "),
        ("I,Q\nabc,0.5\n2.5,1.5\n3.5,0.5\n", "line 2: "),
        ("0.5\n2.5,1.5\n3.5,0.5\n", "line 1: "),
        ("#N/A\n2.5\n3.5\n", "line 1: '#N/A'"),
        ("1.5\n#DIV/0!\n3.5\n4.5\n", "line 2: '#DIV/0!' is not a number"),
        ('1.5\n""\n3.5\n4.5\n', "line 2: a value is missing"),
        ("1.5\n(2.5)\n3.5\n4.5\n", "line 2: "),
        ("1,5\n(2,5)\n3,05\n4,5\n", "line 2: "),
        ("I,Q\nabc,n/a\n2.5,1.5\n3.5,0.5\n", "line 2: "),
        ("1.5,2.5,first row\n0.5,1.5\n3.5,7.5\n", "line 1: "),
        ("1+2i\n(2.5)\n3+1i\n4+1i\n", "line 2: "),
        ("1+2i\ni\n3+1i\n4+1i\n", "line 2: "),
        ("1.5\n1_0\n3.5\n4.5\n", "line 2: "),
        ("1.5,2.5\n,\n0.5,1.5\n7.5,1.5\n", "line 2: the row has no values"),
        ("1.5\t2.5\n\t\n0.5\t1.5\n7.5\t1.5\n", "line 2: the row has no values"),
        ("1.5,2.5\n1.5\n0.5,1.5,2\n7.5,1.5\n3.5,1.5\n1.5,1.5\n", "line 2: .* 1 column, but line 1 has 2"),
        ("I,Q\n1.5,\n2.5,\n", "line 2: a value is missing"),
        ("1.5,2.5,x,4.5\n", "line 1"),
        ("alice,bob\n1.5,2.5\n0.5,1.5\n", r"0 \('alice'\), 1 \('bob'\).*--column"),
        ("# alice bob\n1.5 2.5\n0.5 1.5\n", "--column"),
        ("0,1.5\n1,0.5\n2,2.5\n", "--column"),
        ("1.5,2.5,1\n0.5,1.5,2\n", "3 columns.*--column"),
        ("0\n" + "\n".join(map(str, LONG)), "line 1: '0' may be data"),
        ("6000\n" + "\n".join(map(str, LONG)), "line 1: '6000' may be data"),
        ("x\nrun=5\n0\n2 is not it\n", "line 4: "),
        ("1.5\ntrue\n3.5\n4.5\n", "line 2: "),
        ("I,Q\n", "no rows of numbers: line 1 is 'I,Q'$"),
        ("# nothing\n\n", "empty"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_unclear_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_numbers_round_as_python_rounds_them(read):
    doubles = np.random.default_rng(5).integers(0, 0x7FE << 52, 3000).view(float).tolist()
    cells = [f"{value:.{at % 25}e}" for at, value in enumerate(doubles)]
    cells += ["-0", "5.", " +.5 ", "9007199254740993", "2.4703282292062328e-324", "1e999", "-Inf", "NaN"]
    assert np.array(read("\n".join(cells))).tobytes() == np.array([float(cell) for cell in cells]).tobytes()


def test_whole_numbers_beside_a_comma(read):
    assert read("12,5\n3,-75\n") == [12, 5, 3, -75]
    assert read("I,Q\n12,5\n3,75\n") == read("12,5\n3,75\n", column="0+1") == [12, 5, 3, 75]
    assert read("sep=;\n12,5\n3,75\n") == [12.5, 3.75]


def test_columns_by_name_or_index(read):
    table = "time,Bob,Alice,note\n0,1.5,2.5,\n1,3.5,4.5,fine\n2,5.5,6.5,ok\n"
    assert read(table, column="alice") == read(table, column=2) == [2.5, 4.5, 6.5]
    assert read(table, column="Alice+1") == [2.5, 1.5, 4.5, 3.5, 6.5, 5.5]
    assert read("# t x\n0 1.5\n1 2.5\n", column="x") == read(",0\n0,1.5\n1,2.5\n", column=1) == [1.5, 2.5]
    assert read("t;\xb5V\n0;1,5\n1;2,5\n".encode("cp1252"), column="\xb5V") == [1.5, 2.5]
    with pytest.raises(InputError, match=r"no column.*'eve'.*'Bob'"):
        read(table, column="eve")
    with pytest.raises(InputError, match=r"line 5: .* total"):
        read(table + "mean,3.5,4.5,\n", column="bob")


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";"])
def test_rows_longer_than_a_block(read, monkeypatch, delimiter):
    monkeypatch.setattr(source, "BLOCK_BYTES", 30_001)
    pairs = np.reshape(LONG, (-1, 2))
    for array in [LONG], pairs.T, [pairs @ [1, 1j]]:
        file = io.BytesIO()
        np.savetxt(file, array, delimiter=delimiter, header="a run")
        assert read(file.getvalue()) == LONG
    for style in "({!r}, {!r})", "({!r:>25}+{!r:>25}j)", "{!r} + {!r}i":
        assert read(delimiter.join(style.format(*pair) for pair in pairs.tolist())) == LONG
    with pytest.raises(InputError, match="line 2 has 5,999 values, but line 1 has 6,000"):
        read(delimiter.join(map(str, LONG)) + "\n" + delimiter.join(map(str, LONG[1:])))


def test_text_is_never_raw(read):
    assert read(gzip.compress("\n".join(map(str, LONG)).encode())) == LONG
    for text in "\n".join(map(str, LONG)), ",".join(map(str, LONG)), "(1.5,2.5)\n" * 99:
        with pytest.raises(InputError, match="is text, so --dtype has no effect"):
            read(text, dtype="int16")


@st.composite
def saved_tables(draw):
    """The lines of a table in some style, where each row of data stands, and the values that it holds."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    style = draw(st.sampled_from(["{!r}", "{:.6f}", "{:.9E}", "{:+.4e}"]))
    width = draw(st.integers(1, 2))
    cells = [[style.format(value) for value in row] for row in rng.standard_normal((400, width)).tolist()]
    values = [float(cell) for row in cells for cell in row]
    delimiter = draw(st.sampled_from([",", ", ", ";", "; ", "\t", " ", "   "]))
    mark = "." if "," in delimiter else draw(st.sampled_from(".,"))
    exponent, quotes = draw(st.sampled_from("ED")), draw(st.sampled_from(["", '"']))
    ending = draw(st.sampled_from(["", "", " ", delimiter]))
    rows = [[quotes + cell.replace(".", mark).replace("E", exponent) + quotes for cell in row] for row in cells]
    body = [(True, delimiter.join(row) + ending) for row in rows]
    for filler in draw(st.lists(st.sampled_from(["", "  ", "# 1.5, 2", "% pause"]), max_size=3)):
        body.insert(int(rng.integers(len(body) + 1)), (False, filler))
    lines = draw(st.sampled_from([[], ["Homodyne run of 2024-05-01", ""], ["# scope", "# rate 1e9"]]))[:]
    lines += draw(st.sampled_from([[], [delimiter.join(["I", "Q"][:width])]]))
    places = [len(lines) + at for at, (is_row, _) in enumerate(body) if is_row]
    return lines + [line for _, line in body], places, values


@seeded
@given(
    saved_tables(),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from([4097, 1 << 19]),
)
def test_any_style_gives_the_values(read, table, line_end, encoding, block_bytes):
    lines, _, values = table
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "BLOCK_BYTES", block_bytes)
        assert read(line_end.join(lines).encode(encoding)) == values


@pytest.mark.long
@seeded
@given(saved_tables(), st.sampled_from([0, 1, 200, 399]), st.sampled_from(["1.2.3", "n/a", "#VALUE!", "1e", "0.5V"]))
def test_a_damaged_row_is_never_dropped(read, table, row, damage):
    lines, places, _ = table
    lines = [damage if at == places[row] else line for at, line in enumerate(lines)]
    with pytest.raises(InputError, match=f"line {places[row] + 1}:"):
        read("\n".join(lines))


@seeded
@given(st.text('0123456789.,;\t\n\n "#+-eij()xQ', max_size=60))
def test_any_text_gives_samples_or_an_input_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_text(text)
    try:
        assert len(open_samples(path).values) > 0
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
