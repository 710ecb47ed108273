"""Text tables as people save them: the same numbers, or a message that names the cause."""

import codecs
import csv
import io
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rlslab.errors import InputError

X = [0.5, -1.25, 1234.5, 3.0]
Y = [1.5, 2.75, -3.0, 12345.125]
ROWS = "0.5,1.5\n-1.25,2.75\n1234.5,-3\n3,12345.125\n"
PLAIN = "x,y\n" + ROWS
SPACED = ROWS.replace(",", "  ")
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def each_line(text, template):
    return "".join(template.format(line, n=n) + "\n" for n, line in enumerate(text.splitlines()))


SAME = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "tabs that align": PLAIN.replace(",", "\t\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": each_line("x y\n" + SPACED, "   {} "),
    "padded": PLAIN.replace(",", " , "),
    "quoted": each_line(PLAIN.replace(",", '","'), '"{}"'),
    "utf-8 mark": codecs.BOM_UTF8 + PLAIN.encode(),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "code page": ("Température °C\n" + PLAIN).encode("cp1252"),
    "windows": PLAIN.replace("\n", "\r\n") + "\x1a",
    "old mac": PLAIN.replace("\n", "\r"),
    "doubled returns": PLAIN.replace("\n", "\r\r\n"),
    "no last line end": PLAIN.strip(),
    "zero padding": PLAIN + "\0" * 500,
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": each_line(EUROPEAN.replace(";", '","'), '"{}"'),
    "declared separator": "sep=:\n" + PLAIN.replace(",", ":"),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"').replace("12345.125", '"12,345.125"'),
    "thousands points": EUROPEAN.replace("1234,", "1.234,").replace("12345", "12.345"),
    "thousands spaces": EUROPEAN.replace("1234,", "1\xa0234,").replace("12345", "12\u202f345"),
    "apostrophes": PLAIN.replace("12345", "12’345"),
    "typography": PLAIN.replace("-", "−").replace("0.5", "０.５"),
    "exponents": PLAIN.replace("0.5", "+5E-01").replace("2.75", "0.275D+01"),
    "titles": "Rig 7, run 2\n\nOperator,Kim\nRate,100\n" + PLAIN,
    "very long preamble": each_line("\n" * 3000, "setting {n},{n}") + PLAIN,
    "numeric preamble": "4,2\n0.1,0.2\n" + PLAIN,
    "preamble that names y": "y,volts\nOutput,y\n" + PLAIN,
    "open quote in a title": '"Rig 7\n' + PLAIN,
    "comments": '# made by "rig\n' + PLAIN.replace("1234.5", "# a, b, c\n% d\n1234.5"),
    "comments after numbers": "x y\n" + each_line(SPACED, "{} # ok"),
    "commented header": "# rig 7\n# x y\n" + SPACED,
    "labelled header": "Data:  x  y\n" + SPACED,
    "units": "x,y\ns,m/s2\n" + ROWS,
    "units above a ruler": "x,y\n[-],°C\n---,---\n" + ROWS,
    "ruler": "x y\n------\n" + SPACED,
    "group names": "Inputs,Outputs\n" + PLAIN,
    "blank lines": "\n\n" + PLAIN.replace("\n", "\n \n"),
    "empty columns and last rows": each_line(PLAIN, ",{},,") + ",,,,\n,,,,\n",
    "separator after data only": "x,y\n" + each_line(ROWS, "{},"),
    "letter case": " X , Y \n" + ROWS,
    "text column": "note,x,y\n" + each_line(ROWS, '"a, ""b"" {n}",{}'),
    "inch marks": "note,x,y\n" + each_line(ROWS, '5" pipe,{}'),
    "line break in a cell": 'x,y,"long\nnote"\n' + each_line(ROWS, '{},"a\n\n# b, c"'),
    "labels with a hash": "id,x,y\n" + each_line(ROWS, "#{n},{}"),
    "optional last column": "x,y,note\n" + ROWS.replace("-3", "-3,checked"),
    "pandas index": ",x,y\n" + each_line(ROWS, "{n},{}"),
    "R row names": '"x" "y"\n' + each_line(SPACED, '"{n}" {}'),
    "joined files": PLAIN.replace("1234.5", "\ufeffx,y\n1234.5"),
    "code fence": f"```csv\n{PLAIN}```\n",
    "spacer between times": "t,x,y\n" + each_line(ROWS, "{n},{}").replace("\n2,", "\n,,\n2,"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_spelling_gives_the_same_numbers(load, content):
    recording = load(content, y="y", x="x")
    assert_array_equal(recording.samples.x[:, 1], X)
    assert_array_equal(recording.samples.y, Y)
    assert recording.names == ("const", "x")
    assert recording.warnings == ()
    assert "4 of 4 rows used" in recording.reading


HEADERLESS = {
    "commas": ROWS,
    "spaces": SPACED,
    "decimal commas": EUROPEAN[4:],
    "decimal commas and spaces": EUROPEAN[4:].replace(";", " "),
    "decimal commas and tabs": EUROPEAN[4:].replace(";", "\t"),
    "title": "Run 7 of the big rig\n\n" + SPACED,
    "header that is not used": PLAIN,
}


@pytest.mark.parametrize("content", HEADERLESS.values(), ids=HEADERLESS)
def test_columns_are_numbered(load, content):
    samples = load(content, y="c2", x="c1").samples
    assert_array_equal(samples.x[:, 1], X)
    assert_array_equal(samples.y, Y)


@pytest.mark.parametrize(
    ("header", "y", "x"),
    [
        ("Flow (l/s)   Inlet temp", "inlet_temp", "Flow (l/s)"),
        ("Flow (l/s) T [K]", "T [K]", "flow(l/s)"),
        ("x-axis 1", 1, "x-axis"),
        ("0 1", 1, 0),
        ("0.50 2.50", 2.5, "0.50"),
        ("%RH T", "T", "%RH"),
    ],
)
def test_names_between_spaces(load, header, y, x):
    content = f"{header}\n{SPACED}"
    samples = load(content, y=y, x=x, header=True if "." in header else None).samples
    assert_array_equal(samples.x[:, 1], X)
    assert_array_equal(samples.y, Y)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Température", "cp1252"), ("Ciśnienie", "cp1250"), ("Ток", "cp1251"), ("温度", "cp932")],
)
def test_names_in_code_pages(load, name, encoding):
    assert_array_equal(load(f"x,{name}\n{ROWS}".encode(encoding), y=name).samples.y, Y)


def test_missing_values_keep_their_place(load):
    cells = ["1", "", "NA", "#N/A", "nan", "-200,0", "err", "2,5"]
    content = "y;x\n" + "".join(f"{cell};7\n" for cell in cells) + ";\n3;7\n"
    recording = load(content, y="y", missing=[-200, "ERR"])
    assert_array_equal(recording.samples.y, [1, *[np.nan] * 6, 2.5, np.nan, 3])
    assert "3 of 10 rows used (7 with missing values)" in recording.reading


@pytest.mark.parametrize(
    ("content", "y", "expected"),
    [
        ("y\n1.5\n\n2\n3\n\n", "y", [1.5, np.nan, 2, 3]),
        ('y\n1.5\n""\n2\n', "y", [1.5, np.nan, 2]),
        ("y\n\n1.5\n\n2\n\n3\n", "y", [1.5, 2, 3]),
        ("y\n1,5\n2,5\n3\n", "y", [1.5, 2.5, 3]),
        ("NA\n1\n2\n", "c1", [np.nan, 1, 2]),
        ("y\nTrue\nFALSE\n", "y", [1, 0]),
        ("y\n(1+2j)\n3-4i\n5\n", "y", [1 + 2j, 3 - 4j, 5]),
    ],
)
def test_single_column(load, content, y, expected):
    assert_array_equal(load(content, y=y).samples.y, expected)


def test_a_column_that_starts_late(load):
    recording = load("x,y\n" + "1,\n" * 1500 + "2,3\n", y="y", x="x")
    assert "1 of 1501 rows used" in recording.reading


@pytest.mark.parametrize(
    ("content", "options", "first"),
    [
        ("y;x\n1,234;1\n2,345;2\n", {"decimal": "comma"}, 1.234),
        ("y;x\n1,234;1\n2,345;2\n", {"thousands": ","}, 1234),
        ("y;x\n1,234;0,5\n2,345;2\n", {}, 1.234),
        ("y;x\n1,234;0.5\n2,345;2\n", {}, 1234),
        ("y;x\n1.234;0,5\n987;2\n", {}, 1234),
        ("y;x\n1,234;1\n1,234,567;2\n", {}, 1234),
        ("y;x\n1,234;1\n0,345;2\n", {}, 1.234),
        ('y,x\n1.234,"1,2"\n987,2\n', {}, 1.234),
        ("y\tx\n1.234\t1\n987\t2\n", {}, 1.234),
    ],
)
def test_the_decimal_mark_follows_the_evidence(load, content, options, first):
    assert load(content, y="y", **options).samples.y[0] == first


REFUSED = {
    "y;x\n7;1\n1,234;2\n": r"line 3, column 'y': '1,234' is ambiguous.*data\.decimal",
    'y,x\n"1,234",1\n987,2\n': r"line 2.*ambiguous.*data\.decimal",
    "y;x\n1.234;1\n987;2\n": r"line 2.*ambiguous.*data\.decimal",
    "y;x\n1,5;1\n2,5;2\n3.5;3\n": r"line 4, column 'y': '3.5'.*decimal comma",
    "title\n\nx,y\ns,V\n1,2\n\n# c\n2,oops\n3,4\n": r"line 8, column 'y': 'oops'.*data\.missing",
    'n,y\n"a\nb",1\nc,2\nd,oops\ne,3\n': r"line 5, column 'y': 'oops'",
    "x,y\n1,oops\n2,3\n3,4\n": r"line 2, column 'y': 'oops'",
    "x,y\n1,2\n2,3\nbad,worse\n": r"line 4, column 'y'",
    "y\n1.5kg\n2\n3\n": r"line 2, column 'y'",
    "x,y\n1,2\n2,1_000\n3,4\n": "'1_000' is not a number",
    "x,y\n1,2\n2,0x1F\n3,4\n": "'0x1F' is not a number",
    "x,y\n1,2\n2,1.5e\n3,4\n": "'1.5e' is not a number",
    "x,y\n1,2\n2,1.5e 3\n3,4\n": "'1.5e 3' is not a number",
    "x,y\n1,2\n2,1 5\n3,4\n": "'1 5' is not a number",
    "x,y\n1,2\n2,10²\n3,4\n": "not a number",
    "x,y\n1,2\n2,3\x004\n3,4\n": "line 3, column 'y'",
    "x,y\n1,2\n2,-inf\n": r"line 3, column 'y': -inf is infinite",
    "x,y\n1,2\n2,1e999\n": r"line 3, column 'y': inf is infinite",
    "x,y\n1,2\n2,3,5\n3,4\n4,5\n": "line 3 has 3 fields, but the table has 2",
    "x,y\n1,2,5\n2,3,5\n": "line 1: the header has 2 names, but rows have 3",
    "x y z\n1 2 3\n2 4\n3 4 5\n4 5 6\n": "line 3 has 2 fields.*NA",
    'x,y\n1,2\n2,"3\n3,4\n': "line 3: a quote is opened and never closed",
    'y,n\n1,a\n2,"\n3,"\n4,b\n': "line 3: a quote is opened",
    "y,y\n1,2\n3,4\n": "2 columns named 'y'.*c1 or c2",
    "x,yy\ns,V\n1,2\n": r"no column 'y' \(data\.y\)\. Did you mean 'yy'",
    "1,2\n3,4\n": "no column 'y'.*c1, c2",
    "x,y\n1,\n2,NA\n": "No row .* is usable: column 'y' has no value",
    "x,y\n": "No row .* is usable",
    "": "No row .* is usable",
    "\x01\x02\x03\x04" * 20: "neither text nor",
}


@pytest.mark.parametrize(("content", "message"), REFUSED.items())
def test_faults_are_named(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content, y="y")


@pytest.mark.parametrize(
    ("content", "y", "expected", "warning"),
    [
        ("n,y\na,1\nb,2\nTotal,3\n", "y", [1, 2], "line 4.*summary"),
        ("y\nERR\n1\n2\n", "y", [1, 2], "'ERR' above was read as a unit"),
        ("x,y\n[-],°C\nSmp,Avg\n1,1\n2,2\n", "y", [1, 2], "line 4.*2 rows above.*units"),
        ("x,y\n1,1\n2,2\nEnd of log\n", "y", [1, 2], "line 4.*footer"),
        ("x,y\n1,1\n2\n3,3\n4,4\n", "y", [1, np.nan, 3, 4], "line 3 has fewer fields"),
        ("y x\n1 1\n2 2\n3 3\n4", "y", [1, 2, 3], "line 5 is cut short"),
        ("y;x\n1.234;1\n2.345;2\n", "y", [1.234, 2.345], r"data\.decimal"),
        ("0,1\n0.5,2.0\n0.5,3.0\n", "c2", [1, 2, 3], r"data\.header"),
    ],
)
def test_uncertain_readings_get_a_warning(load, content, y, expected, warning):
    recording = load(content, y=y)
    assert_array_equal(recording.samples.y, expected)
    (told,) = recording.warnings
    assert re.search(warning, told)


def test_settings_overrule_the_reader(load):
    content = "9:9\n8:8\n1:2\n3:4\n"
    assert load(content, y="c2", sep=":", skip=2, header=False).samples.y.tolist() == [2, 4]
    assert load(content, y=2, sep=":", skip=2, header=True).samples.y.tolist() == [4]
    with pytest.raises(InputError, match=r"not utf-8 text.*data\.encoding"):
        load("é,y\n1,2\n".encode("cp1252"), y="y", encoding="utf8")


def test_the_reading_is_one_line(load):
    content = "Rig\nx;y\ns;°C\n1,5;2\n2,5;NA\n".encode("cp1252")
    assert load(content, y="y", x="x").reading == (
        "log.csv: cp1252 text, separated by semicolons, header on line 2, units 's °C' on line 3, "
        "decimal commas; 1 of 2 rows used (1 with missing values)"
    )


QUICK = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@QUICK
@given(
    rows=st.lists(st.tuples(FLOATS, FLOATS), min_size=1, max_size=6),
    sep=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_floats_come_back_bit_for_bit(load, rows, sep, decimal, quoting, encoding):
    rows = [*rows, (0.5, 0.25)]
    text = io.StringIO()
    cells = [[repr(value).replace(".", decimal) for value in row] for row in rows]
    csv.writer(text, delimiter=sep, quoting=quoting).writerows([["x", "y"], *cells])
    samples = load(text.getvalue().encode(encoding), y="y", x="x", intercept=False).samples
    assert np.column_stack([samples.x, samples.y]).tobytes() == np.array(rows).tobytes()


PIECES = ["y", "c1", "1", "2.5", "1,234", "NA", "1/2/03", "9:30", "é", "sep=", *',;\t "#\n\n\n\r']


@QUICK
@given(
    pieces=st.lists(st.sampled_from(PIECES), max_size=30),
    top=st.sampled_from(["", "y\n", "t,y\n1,2\n", "t y\n1 2\n"]),
    y=st.sampled_from(["y", "c1"]),
    time=st.sampled_from([[], ["c1"]]),
    header=st.sampled_from([None, None, True, False]),
)
def test_any_text_is_read_or_refused(load, pieces, top, y, time, header):
    try:
        recording = load(top + "".join(pieces), y=y, time=time, header=header)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(recording.samples.y).any()


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_names_typed_in_another_encoding_than_the_locales(load, encoding):
    y, word = (t.encode(encoding).decode("ascii", "surrogateescape") for t in ("débit", "raté"))
    recording = load("x,débit\n1,2\n2,raté\n3,5\n", y=y, x="x", missing=[word])
    assert_array_equal(recording.samples.y, [2, np.nan, 5])


@pytest.mark.parametrize(
    ("cell", "remedy"),
    [
        ("about 0.126", "Fix the cell"),
        ("ca. 12,50", "Fix the cell"),
        ("under 12,50", "Fix the cell"),
        ("Jan 5,2024", "belongs in data.time"),
        ("Jan 15, 24", "belongs in data.time"),
    ],
)
def test_a_word_before_a_number_is_no_date(load, cell, remedy):
    with pytest.raises(InputError, match=remedy):
        load(f"x;y\n1;2\n2;{cell}\n3;5\n", y="y", x="x")


def test_colour_codes_in_a_header_are_spelled_out(load):
    with pytest.raises(InputError, match=re.escape(r"y\x1b[0m")):
        load("x,y\x1b[0m\n" + ROWS, y="y", x="x")
