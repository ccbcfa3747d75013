import datetime
import io
import re
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbcv_core.errors import QueryError
from rbcv_core.readers import read_groups

TIP = [{"output": "tip", "values": [7.375, -1.5]}]
BOTH = [*TIP, {"output": "base", "values": [2.0, 3.0]}]
SHEET = "xl/worksheets/sheet1.xml"


def read(data, **options):
    return read_groups(data.encode() if isinstance(data, str) else data, ["tip", "base"], ["biot"], **options)


def refused(data, **options):
    with pytest.raises(QueryError) as caught:
        read(data, **options)
    assert caught.value.field == "file"
    return str(caught.value)


def workbook(rows=None, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, content in (sheets or {"Data": rows}).items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in content:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def edited(data, pattern, replacement, part=SHEET):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            content = source.read(name)
            if name == part:
                content, count = re.subn(pattern, lambda _: replacement, content, count=1)
                assert count == 1
            target.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "tip,base\n7.375,2\n-1.5,3\n",
        "tip;base\r\n7,375;2\r\n-1,5;3\r\n",
        "tip\tbase\r7.375\t2\r\u22121.5\t3",
        "sep=;\ntip;base\n7375E-03;2\n-1,5E+00;3",
        'tip,base\n"7,375E0" ,"2"\n"-1,5",3',
        " Tip (°C) , BASE [K] \n7.375\u00a0, 2\n-1.5, 3",
        "Rig 4; March, 2024\n\ntime,tip,base,,\ns,°C,W/m²K,,\n0,7.375,2,,\n,,,,\n# paused\n1,-1.5,3,,",
        "tip\ntime;tip;base\n0;7,375;2\n1;-1,5;3",
        "# tip base\n7.375e+00 2\n-1.5 3",
        "Tip (°C)   base\n   7.375   2\n  -1.5     3",
        "#,tip,base\n#1,7.375,2\n#2,-1.5,3",
        'tip,base,comment\n7.375,2,"two\nlines; 4,5"\n-1.5,3,max',
        "tip,base\n7.375,2\ntip,base\n-1.5,3",
        "id,tip,base\n1,7.375,2\n2,-1.5,3\nMean,2.9375,2.5\nStd dev,6.3,0.7\n\nExported by the logger",
        "tip,base,\n7.375,2,\n-1.5,3,\n5.875,5,Total",
        "output,value\ntip,7.375\nbase,2\nTIP,-1.5\nbase,3\nTotal,10.875",
        "```csv\ntip,base\n7.375,2\n-1.5,3\n```",
    ],
)
def test_tables_as_they_are_saved(text):
    assert read(text).groups == BOTH


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850", "mac-roman"])
def test_encodings(encoding):
    assert read("Tip (°C);base\n7,375;2\n-1,5;3".encode(encoding)).groups == BOTH


@pytest.mark.parametrize(
    "text",
    [
        "7.375\n-1.5",
        "Run 7\nTemperature (°C)\n7.375\n-1.5\nTotal: 5.875",
        "Tip temperature\n7.375\n-1.5",
        "tip\n7,375\n-1,5",
        "value\n7.375\n-1.5",
        "Temperature,Remarks\n7.375,fine\n-1.5,",
        "7.375, -1.5",
        "7.375,\n-1.5",
        "time tip\n10:00 7.375\n10:01 -1.5",
        "[7.375, -1.5]",
        "7.375 -1.5",
        "7,375; -1,5",
        "7,375, -1,5",
        "7,375 -1,5",
        "tip,base\n7.375,#N/A\n-1.5,",
        "output,value\ntip,7.375\nbase,#N/A\nhumidity,40\ntip,-1.5",
    ],
)
def test_values_of_one_output(text):
    assert read(text, output="tip").groups == TIP


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("7.375\n7.125", {}, [7.375, 7.125]),
        ("id,tip\n1,7.375", {}, [7.375]),
        ("1,2,3", {}, [1, 2, 3]),
        ("1\n2\n3", {}, [1, 2, 3]),
        ("0", {}, [0]),
        ("1,5\n2,5", {"decimal": ","}, [1.5, 2.5]),
        ("1,5\n2,6", {"column": "2"}, [5, 6]),
        ("1,234\n2,345", {"decimal": "."}, [1234, 2345]),
        ("id;tip\n1;1.234", {"decimal": ","}, [1234]),
        ("id;tip\n1;1.234\n2;2,5", {}, [1234, 2.5]),
        ("time;tip\n0,5;1,234", {}, [1.234]),
        ("tip\n1\u00a0234,5\n1 250,5\n1'000.5", {}, [1234.5, 1250.5, 1000.5]),
        ('id,tip\n1,"1,234.5"\n2,"1,234"', {}, [1234.5, 1234]),
        ("time,Temp (K)\n1,5\n2,6", {"column": "temp"}, [5, 6]),
        ("Tip,tip\n1,5\n2,6", {}, [5, 6]),
        ("tip (K),tip (°C)\n1,5\n2,6", {"column": "tip (°C)"}, [5, 6]),
        ("who,tip\nMax,1\nAda,2\nMax,4", {}, [1, 2, 4]),
    ],
)
def test_evidence_and_options_settle_the_reading(text, options, values):
    assert read(text, output="tip", **options).groups == [{"output": "tip", "values": values}]


def test_rows_group_by_output_and_settings():
    text = "Output,Value,Biot [-],Noise Std\nbase,1,0.5,0.1\ntip,2,0.5,0.1\nbase,3,2,0.3\nbase,4,0.50,0.2"
    assert read(text) == (
        [
            {"output": "base", "values": [1, 4], "noise_std": [0.1, 0.2], "at": {"biot": 0.5}},
            {"output": "tip", "values": [2], "noise_std": 0.1, "at": {"biot": 0.5}},
            {"output": "base", "values": [3], "noise_std": 0.3, "at": {"biot": 2}},
        ],
        [],
    )


def test_unnamed_values_belong_to_the_only_output():
    assert read_groups(b"7.375\n-1.5", ["tip"], []).groups == TIP


def test_an_output_may_be_called_like_a_summary():
    assert read_groups(b"output,value\nmean,1\nmean,2", ["mean"], []).groups == [{"output": "mean", "values": [1, 2]}]


def test_notes_say_what_was_passed_over():
    groups, notes = read("Rig 4\nid,tip,sigma\n,K,K\n1,7.375,1\n2,,1\n3,-1.5,1\nTotal,5.875,")
    assert groups == TIP
    for part in ("line 1: 'Rig 4'", "'id'", "rename it to 'noise_std'", "units on line 3", "tip on line 5", "line 7"):
        assert part in " ".join(notes)


@pytest.mark.parametrize("value", ["NaN", "-inf", "#N/A", "#DIV/0!", "n/a", "1e999", "2024-03-01", "7 K", "about 7.5"])
@pytest.mark.parametrize("template", ["tip\n{}\n1", "tip,base\n{},1\n1,1", "Temperature\n{}\n1", "1\n{}"])
def test_a_bad_value_is_named_with_its_line(template, value):
    message = refused(template.format(value), output="tip")
    assert "line 2" in message and repr(value) in message


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no numbers"),
        ("tip,base", {}, "no values"),
        ("1\n2", {}, "Set `output`"),
        ("1\n2", {"output": "tpi"}, "unknown output 'tpi'"),
        ("base\n1", {"output": "tip"}, "no column for the output 'tip'"),
        ("1.5 NaN 2.5", {"output": "tip"}, "line 1, column 2.*'NaN'"),
        ("# time temp\n1 2", {"output": "tip"}, "`column`"),
        ("biot\n1", {"output": "tip"}, "not an output"),
        ("time,temp\n1,2", {"output": "tip"}, "`column`"),
        ("id,temp\n1,7.5 K\n2,8.5 K", {"output": "tip"}, "`column`"),
        ("time,temp\n1,2", {"output": "tip", "column": "tmp"}, "did you mean 'temp'"),
        ("1,5\n2,5", {"output": "tip"}, "one number or two columns.*`decimal`.*`column`"),
        ("1 234,5 1 250,5", {"output": "tip"}, "one number or two"),
        ("tip\n1,234\n2,345", {}, "line 2: '1,234'.*`decimal`"),
        ("tip;base\n1.234;2", {}, "line 2, column 1: '1.234'.*`decimal`"),
        ("tip\n7.375\n1,5", {}, "'7.375'.*`decimal`"),
        ("tip;base\n1.5;2", {"decimal": ","}, "'1.5' is not a number when `decimal`"),
        ("tip,base\n1,5,2,5", {}, "line 2.*does not fit"),
        ("tip\tbase\n1\t7.5\t8.5", {}, "line 2.*does not fit"),
        ("tip base\n1.5 2.5\n3.5\n1.5 2.5", {}, "line 3.*does not fit"),
        ('tip,note\n1,"open\n2,b', {}, "line 2: a quote"),
        ("tip,biot\n1,", {}, "line 2, column 2: the parameter biot is empty"),
        ("tip,noise_std\n1,", {}, "noise_std is empty"),
        ("tip,noise_std\n1,0", {}, "positive"),
        ("tip,boit\n1,2", {}, "'boit' is close to 'biot'"),
        ("tip,noise_sd\n1,2", {}, "close to 'noise_std'"),
        ("tip (K),tip (°C)\n1,2", {}, "both mean 'tip'"),
        ("output,value\ntipp,1", {"output": "tip"}, "did you mean 'tip'"),
        ("name,value\ntip,1\nbase,2", {"output": "tip"}, "Head it 'output'"),
        ("id,tip\n1,2\nSubtotal,2\n2,3", {}, "line 3.*total"),
        ("id,tip\n1,2\n2,3\n,5", {}, "line 4.*sum or mean"),
        ("tip\n2\n3\n\n2.5", {}, "line 5.*sum or mean"),
        ("1.5\ntip\n2.5", {}, "above the header"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", {}, r"old \.xls"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", {}, "cannot be read"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
    ],
)
def test_refusals_name_the_cause(text, options, message):
    assert re.search(message, refused(text, **options))


def test_limits():
    assert len(read("tip\n" + "1\n" * 100_000).groups[0]["values"]) == 100_000
    assert "100,000 values" in refused("tip\n" + "1\n" * 100_001)
    assert "1,000 groups" in refused("tip,biot\n" + "".join(f"1,{biot}\n" for biot in range(1001)))
    assert "8 MiB" in refused(b"1" * (8 * 2**20 + 1))


def test_a_workbook_with_a_title_and_numbers_stored_as_text():
    rows = [["Rig 4"], [], [None, "date", "Tip (°C)", "base"], [None, datetime.date(2024, 3, 1), 7.375, "2"]]
    assert read(workbook([*rows, [None, None, " -1,5 ", 3], [None, "Total", "=SUM(C4:C5)"]])).groups == BOTH


@pytest.mark.parametrize(
    ("value", "message"),
    [(datetime.date(2024, 3, 1), "2024-03-01"), (True, "True"), ("#N/A", "#N/A"), ("=A2*2", "no saved result")],
)
def test_a_bad_cell_is_named(value, message):
    assert re.search(f"cell A3.*{message}", refused(workbook([["tip"], [1], [value]])))


def test_formulas_give_their_saved_results_but_a_sum_is_no_measurement():
    data = workbook([["tip"], [7.375], ["=-3/2"], ["=SUM(A2:A3)"]])
    groups, notes = read(edited(edited(data, rb"<v ?/>|<v></v>", b"<v>-1.5</v>"), rb"<v ?/>|<v></v>", b"<v>5.875</v>"))
    assert groups == TIP
    assert "row 4" in notes[0]


def test_the_zero_saved_for_an_uncalculated_formula_is_no_measurement():
    assert "no saved result" in refused(edited(workbook([["tip"], ["=1+1"]]), rb"<v ?/>|<v></v>", b"<v>0</v>"))


def test_sheets():
    rows, other = [["tip"], [7.375], [-1.5]], [["tip"], [9]]
    assert read(workbook(Notes=[["Year", 2024]], Data=rows, Blank=[], Old=other, hidden=["Old"])).groups == TIP
    two = workbook(Monday=other, Tuesday=rows)
    assert "'Monday', 'Tuesday'. Set `sheet`" in refused(two)
    assert read(two, sheet="tuesday").groups == TIP
    assert "did you mean 'Tuesday'" in refused(two, sheet="Tusday")


def test_rows_beyond_the_declared_dimensions_are_read():
    assert read(edited(workbook([["tip"], [7.375], [-1.5]]), rb"A1:A3", b"A1:A2")).groups == TIP


@pytest.mark.parametrize(
    ("pattern", "replacement", "times", "message"),
    [
        (rb"A1:A2", b"A1:XFD1048576", 1, "spans 1,048,576 rows"),
        (rb'<row r="2"', b'<row r="999999999"', 1, "200,000 rows"),
        (rb"(?=<sheetData>)", b" ", 33 * 2**20, "when unpacked"),
        (rb"(?=<worksheet)", b'<!DOCTYPE a [<!ENTITY b "c">]>', 1, "document type"),
        (rb"</sheetData>", b"<", 1, "damaged"),
    ],
)
def test_oversize_and_damaged_workbooks(pattern, replacement, times, message):
    assert message in refused(edited(workbook([["tip"], [1]]), pattern, replacement * times))


PIECES = ["tip", "base", "biot", "output", "value", "noise_std", "Total", "sep=", "1", "2.5", "234", *',;\t "#-K\n\n\n']


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from(PIECES), max_size=25).map("".join),
    st.sampled_from([None, "tip"]),
    st.sampled_from([None, "2", "K"]),
    st.sampled_from([None, ",", "."]),
)
def test_any_text_is_read_or_refused(text, output, column, decimal):
    try:
        groups = read(text, output=output, column=column, decimal=decimal).groups
    except QueryError as error:
        assert error.field == "file"
    else:
        assert groups and all(group["values"] and group["output"] in ("tip", "base") for group in groups)


@pytest.mark.parametrize("header", ["biot[1]", "biot(2)", "biot[0],biot[1]"])
def test_an_entry_of_a_parameter_is_not_taken_for_a_unit(header):
    assert "names one entry" in refused(f"tip,{header}\n7.5" + ",0.5" * (1 + header.count(",")))
    assert read("tip,biot [1]\n7.5,0.5").groups[0]["at"] == {"biot": 0.5}


@pytest.mark.parametrize(
    "foot", ["Mean value,3\nUncertainty,0.26", "Mean,3\nHalf range,4.4\nDrift,0.1", "Std. error,4"]
)
def test_every_labelled_row_under_a_summary_is_skipped(foot):
    assert read(f"n,tip\n1,7.375\n2,-1.5\n{foot}\n").groups == TIP


def test_an_unknown_label_under_a_counter_is_noted():
    found = read("n,tip\n1,7.375\nretry,-1.5\n")
    assert found.groups == TIP
    assert any("labelled 'retry'" in note for note in found.notes)


def test_the_header_that_pandas_gives_an_unnamed_column():
    assert read(",0\n0,7.375\n1,-1.5\n", output="tip", column="2").groups == TIP
    assert read(workbook([[None, 0], [0, 7.375], [1, -1.5]]), output="tip", column="2").groups == TIP
    assert "if it is a header" in read("0\n7.375\n-1.5\n", output="tip").notes[0]


def read_curve(text, **options):
    groups = read_groups(text.encode(), ["curve", "tip"], [], sizes={"curve": 3}, **options).groups
    return {group["output"]: group["values"] for group in groups}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("t,Curve [K],tip\n0,1,7\n1,2,8\n2,3,\n3,,9", {}, {"curve": [1, 2, 3], "tip": [7, 8, 9]}),
        ("1\n2\n3\n\n4\n5\n6", {"output": "curve"}, {"curve": [1, 2, 3, 4, 5, 6]}),
        ("1\n2", {"output": "curve[2]"}, {"curve[2]": [1, 2]}),
        ("curve[2],CURVE[0] (K)\n1,\n3,4", {}, {"curve[2]": [1, 3], "curve[0]": [4]}),
        ("curve[2],curve[1],tip\n1,2,3", {"output": "curve"}, {"curve[2]": [1], "curve[1]": [2]}),
        ("curve[2],curve[1]\n1,2", {"output": "curve", "column": "2"}, {"curve[1]": [2]}),
        ("output,value\ncurve[1],5\ntip,6", {}, {"curve[1]": [5], "tip": [6]}),
    ],
)
def test_arrays_and_their_entries(text, options, expected):
    assert read_curve(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("curve[3]\n1\n2\n3", r"'curve\[3\]' is no entry of 'curve'. Write curve\[0\] to curve\[2\]"),
        ("curve(1)\n1\n2\n3", "is no entry"),
        ("curve [1]\n1\n2\n3", "is no entry"),
        ("tip,curve[7] (K)\n1,2", "is no entry"),
        ("output,value\ncurve(1),5", "is no entry"),
        ("t,curve\n0,1\n1,\n2,3\n3,4", "line 3, column 2: a value of the array 'curve' is empty"),
        ("output,value\ncurve,1\ncurve,\ncurve,3", "line 3, column 2: a value of the array 'curve' is empty"),
    ],
)
def test_what_could_shift_an_arrays_entries_is_refused(text, message):
    with pytest.raises(QueryError, match=message):
        read_curve(text)
