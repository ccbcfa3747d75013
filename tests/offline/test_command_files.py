"""The templates that a command model fills, and the texts that it reads."""

import codecs
import math

import numpy as np
import pytest

import rbcv
from rbcv_core.external.extraction import Extraction
from rbcv_core.external.templates import FileTemplate

VALUES = {"x": np.array([[1 / 3]]), "n": np.array([[12.0]]), "v": np.array([[1.5, -2.0, 3e-7]]), "é": np.array([[2.0]])}


def filled(data, delimiters=("{{", "}}")):
    scope = {name: value.shape[1] for name, value in VALUES.items()}
    return FileTemplate(data, scope, delimiters, "deck").content(VALUES)


@pytest.mark.parametrize(
    ("template", "text"),
    [
        ("{{x}} {{ 2 * n }} {{v[1]}}", "0.3333333333333333 24.0 -2.0"),
        (
            '{"a":{"b":{{n}}}} {{{n}}} ${HOME} $x {x} {{1,2},{3,4}} {{1e-3}}',
            '{"a":{"b":12.0}} {12.0} ${HOME} $x {x} {{1,2},{3,4}} {{1e-3}}',
        ),
        (
            "{{x:.3e}}|{{x:%8.3f}}|{{x:12.4D}}|{{n:d}}|{{n:04d}}|{{n:<4d}}|",
            "3.333e-01|   0.333|  3.3333D-01|12|0012|12  |",
        ),
        ("{{x:8}}{{n:8}}{{-v[2]:8}}", "0.33333312.00000-3.0E-07"),
        ('{{v}}|{{v:6.1f}}|{{v::", "}}', "1.5 -2.0 3e-07|   1.5  -2.0   0.0|1.5, -2.0, 3e-07"),
        ('a\r\n{{v:g:"\\n"}}\r\n', "a\r\n1.5\r\n-2\r\n3e-07\r\n"),
    ],
)
def test_placeholders(template, text):
    assert filled(template.encode()).decode() == text


def test_other_delimiters():
    assert filled(b"{n} {{n}}", ("{", "}")) == b"12.0 {12.0}"
    assert filled(b"$n, $1 {{x}}", ("$", "")) == b"12.0, $1 {{x}}"
    assert filled(b"@n@ @n:d@", ("@", "@")) == b"12.0 12"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_a_template_keeps_its_bytes(encoding):
    assert filled("° µ\r\n{{é}}\r{{n}}\n\x1a".encode(encoding)) == "° µ\r\n2.0\r12.0\n\x1a".encode(encoding)
    assert filled(codecs.BOM_UTF16_BE + "{{n}}".encode("utf-16-be")) == codecs.BOM_UTF16_BE + "12.0".encode("utf-16-be")


@pytest.mark.parametrize(
    ("template", "error", "message"),
    [
        ("{{x}}\n\n{{ lenght }}", rbcv.SpecError, "deck, line 3: the placeholder 'lenght': unknown"),
        ("{{x:F8.3}}", rbcv.SpecError, "'x:F8.3' should be like"),
        ("$x", rbcv.SpecError, "has no placeholder such as {{name}}"),
        ("{{n:4.2f}}", ValueError, "12.00, which does not fit in 4 columns"),
        ("{{x:d}}", ValueError, "no whole number"),
    ],
)
def test_bad_templates(template, error, message):
    with pytest.raises(error, match=message):
        filled(template.encode())


def read(text, size=1, **where):
    return Extraction(**where).read(text, "y", size)


@pytest.mark.parametrize(
    ("text", "where", "values"),
    [
        ('{"y": [[1, 2.5], [true, "1.0D+03"]]}', {}, [1, 2.5, 1, 1000]),
        ('{"a.b": {"s": [{"e": 1}, {"e": 2}]}}', {"key": "a.b.s[-1].e"}, [2]),
        ('[{"e": 1}, {"e": 2}]', {"key": "e"}, [1, 2]),
        ('{"y": -Infinity}', {}, [-math.inf]),
        ("t,y\n0,1.5\n\n1,2.5,\n", {}, [1.5, 2.5]),
        ('Run 7 of y\n"t";"y"\ns;m\n0;1,5\n1;2,5\n', {"decimal": ",", "index": -1}, [2.5]),
        ("# t  y\n-----\n 0  1.0D+03\n# t  y\n 1.0E+00-1.0-100\n", {}, [1000, -1e-100]),
        ("t\tpeak stress\n0\t7\n", {"column": "peak stress"}, [7]),
        ("time value\n0 5\n1 6\n2 7", {"column": 1, "index": 1}, [6]),
        ("4.5\n", {"column": 0}, [4.5]),
        ("x10 = 3\nx1 = 1.0d-2 m\n", {"pattern": "x1"}, [0.01]),
        ("u:\n 1.5E+00-2.5E+00\n 3.0+100 9\n", {"pattern": "u:"}, [1.5, -2.5, 3e100]),
        ("u = [1.5, 2.5,3.5]", {"pattern": "u"}, [1.5, 2.5, 3.5]),
        ("s = 1.5 MPa\ns = 2.5 MPa\n", {"pattern": "s ="}, [1.5, 2.5]),
        ("E=1.5\nE=2.5\n", {"pattern": r"^E=(\S+)", "index": -1}, [2.5]),
        ("1.25e+00 f\n2.5 g\n", {"pattern": r"(\S+) f$"}, [1.25]),
    ],
)
def test_outputs(text, where, values):
    assert read(text, len(values), **where) == values


@pytest.mark.parametrize(
    ("text", "where", "message"),
    [
        ('{"Y": 1}', {}, "did you mean 'Y'"),
        ('{"y": null}', {}, "'null' is not a number"),
        ('{"y": 1, "y": 2}', {}, "occurs twice"),
        ('{"y": 1', {}, "not valid JSON"),
        ("y\n1\n2\n", {}, r"2 value\(s\), not 1; set size, or pick with index"),
        ("y\n1\n", {"index": -2}, "too few"),
        ("t,y\n0,1,5\n", {}, r"line 2 has 3 cell\(s\), not 2"),
        ("t,y\n0,1\n1\n", {"index": -1}, "line 3 has 1 cell"),
        ("t;y\n0;1,5\n", {}, "set decimal"),
        ("y\n1\n******\n", {"index": -1}, "too narrow"),
        ("y\n1\n#DIV/0!\n", {"index": -1}, "is not a number"),
        ("y,y\n1,2\n", {}, "two columns"),
        ("", {}, "no header has the column 'y'"),
        ("E = 1,5", {"pattern": "E", "index": -1}, "set decimal"),
        ("E = failed\nF = 2", {"pattern": "E"}, "'failed' is not a number"),
        ("E = 1.5D+03", {"pattern": r"E = ([\d.e+-]+)"}, "takes only '1.5'"),
        ("E = 1.5-100", {"pattern": r"E = ([\d.]+)"}, "takes only '1.5'"),
        ("E = -1.5", {"pattern": r"E.*?([\d.]+)"}, "takes only '1.5'"),
        ("E = 1.5", {"pattern": r"E.*(\d+)"}, "takes only '5'"),
        ("E = 1,5", {"pattern": r"E = ([\d.]+)"}, "takes only '1'"),
        ("nothing", {"pattern": "E"}, "finds no value"),
    ],
)
def test_doubtful_outputs_are_refused(text, where, message):
    with pytest.raises(ValueError, match=message):
        read(text, **where)


def test_a_short_last_block_is_not_filled_from_the_one_before():
    with pytest.raises(ValueError, match=r"1 value.* in one place and 2 in another"):
        read("u: 1 2\nu: 3\n", 2, pattern="u:", index=-2)
