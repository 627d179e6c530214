import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from xbar_sort.errors import InputError
from xbar_sort.io.tables.measurements import Layout, read_measurements

PLAIN = "target (µS),measured (µS),time (s)\n10,12.5,60\n40,50,90\n"
NUMBERED = {"target_column": "1", "measured_column": "2", "time_column": "3"}


def read(tmp_path, content, **layout):
    path = tmp_path / "cells.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_measurements(path, Layout(**layout))


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        (PLAIN, {}),
        (PLAIN.encode("utf-8-sig"), {}),
        (PLAIN.encode("cp1252"), {}),
        (PLAIN.replace(" ", "\xa0").replace("12.5", "\u200b1250e\u20132"), {}),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), {}),
        (gzip.compress(PLAIN.encode(), mtime=0), {}),
        (PLAIN.replace(",", ";").replace(".", ","), {}),
        (PLAIN.replace(",", "   "), {}),
        (f"Wafer 3, die B\nArray,32,32\n\n{PLAIN}\n,,\n# end\n", {}),
        (f"# {PLAIN}", {}),
        (f"# {PLAIN}".replace(",", " "), {}),
        ("id,target_uS,measured_uS,t_s\n#1,10,12.5,60\n#2,40,50,90\nTotal,50,62.5,150\n", {}),
        ("target_uS,measured_uS,time\n-,-,s\n10,12.5,60\n40,50,90\n", {}),
        (PLAIN.replace("\n40", "\n" + PLAIN.split("\n")[0] + "\n40"), {}),
        ("Time,Target,Measured\nmin,mS,nS\n1,0.01,12500\n1.5,0.04,50000\n", {}),
        ("id,R_target_kOhm,R_meas_MΩ,age_min\na,100,0.08,1\nb,25,0.02,1.5\n", {}),
        ('target [Ω],measured [ohms],t [ms]\n"100,000.0","80,000",6e4\n"25,000","20,000",9e4\n', {}),
        ("target/Ω;measured/Ω;t/s\n100.000;80.000;60\n25.000;20.000;90\n", {"decimal": "comma"}),
        ("target,measured,time\n10,12.5,1\n40,50,1.5\n", {"unit": "uS", "time_unit": "min"}),
        ("target (uS),measured,time (s)\n10,80,60\n40,20,90\n", {"unit": "kohm"}),
        (
            "a (uS),b (uS),time (s)\n10,12.5,60\n40,50,90\n",
            {"target_column": "a", "measured_column": "B (uS)"},
        ),
        ("10\t8e4\t60\n40\t2e4\t90\n", NUMBERED | {"unit": "ohm", "target_unit": "uS", "time_unit": "s"}),
    ],
)
def test_one_table_in_many_spellings(tmp_path, content, layout):
    data, _ = read(tmp_path, content, **layout)
    assert data.target_siemens == pytest.approx([10e-6, 40e-6])
    assert data.measured_siemens == pytest.approx([12.5e-6, 50e-6])
    assert data.time_s == pytest.approx([60, 90])


def test_rows_with_gaps_are_left_out_and_counted(tmp_path):
    data, notes = read(tmp_path, PLAIN.replace("\n10", "\n20,,\n30,NaN,60\n10"))
    assert len(data.target_siemens) == 2
    assert notes[-1] == "rows left out for a missing value: 2, the first on line 2"


def test_a_row_of_error_values_is_counted_and_is_no_header(tmp_path):
    data, notes = read(tmp_path, PLAIN.replace("\n10", "\n#N/A,#N/A,#N/A\n#N/A,3,60\n10"))
    assert data.target_siemens == pytest.approx([10e-6, 40e-6])
    assert notes[-1] == "rows left out for a missing value: 2, the first on line 2"


@given(
    st.lists(st.tuples(st.integers(1, 400), st.integers(-9, 9)), min_size=2, max_size=8, unique_by=lambda row: row[0]),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_dialect_gives_the_same_numbers(tmp_path_factory, rows, marks, encoding, newline):
    values = [(target, target + error / 100) for target, error in rows]
    lines = [("target (µS)", "measured (µS)"), *((f"{a}", f"{b:.2f}".replace(".", marks[1])) for a, b in values)]
    data, _ = read(tmp_path_factory.mktemp("table"), newline.join(map(marks[0].join, lines)).encode(encoding))
    assert 1e6 * data.target_siemens == pytest.approx([target for target, _ in values])
    assert 1e6 * data.measured_siemens == pytest.approx([measured for _, measured in values])


def test_a_read_just_below_zero_is_kept(tmp_path):
    assert read(tmp_path, PLAIN + "0,-0.1,60\n")[0].measured_siemens[-1] == pytest.approx(-1e-7)


@pytest.mark.parametrize(
    ("content", "layout", "cause"),
    [
        ("", {}, "no rows"),
        (b"PK\x03\x04", {}, "save the table as CSV"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], {}, "damaged"),
        (PLAIN.encode("shift_jis", "ignore").replace(b"(S", b"(\x83\xcaS"), {}, "unit of column 1"),
        (PLAIN + "10³,12,60\n", {}, "line 4: '10³' is not a number"),
        (PLAIN + "#####,12,60\n", {}, "line 4: '#####' is not a number"),
        (PLAIN + "#REF!,#REF!,#REF!\n", {}, "line 4: '#REF!' is not a number"),
        (PLAIN.replace(" (µS)", ""), {}, "unit of column 1 'target' is unclear; give --unit"),
        (PLAIN.replace("µS", "mohm"), {}, "unclear"),
        (PLAIN.replace(" (s)", ""), {}, "--time-unit"),
        (PLAIN, {"unit": "ohm"}, "--unit is ohm, but column 1"),
        (PLAIN, {"unit": "volt"}, "not a known unit"),
        (PLAIN.replace("µS", "S"), {}, "line 2: target is 10 S, a short circuit"),
        (PLAIN.replace("measured (µS)", "measured (mS)"), {}, "times its target"),
        (PLAIN.replace("measured (µS)", "measured (kohm)"), {}, "does not rise"),
        (PLAIN.replace("µS", "ohm") + "10,0,60\n", {}, "line 4: measured is 0 ohm"),
        (PLAIN + "10,-12,60\n", {}, "line 4.*negative"),
        (PLAIN + "10,12,1.7e9\n", {}, "not the date"),
        (PLAIN + "10,overflow,60\n", {}, "line 4: 'overflow' is not a number"),
        (PLAIN + "10,12,5,60\n", {}, "line 4 has more fields"),
        ("target/Ω;measured/Ω\n4.000;4.100\n9.000;9.200\n", {}, "line 2.*--decimal"),
        (PLAIN.replace("time (s)", "bake (h)"), {}, "--time-column"),
        (PLAIN.replace("time (s)", "measured again (uS)"), {}, "which is the measured column"),
        (PLAIN, {"measured_column": "7"}, "no column '7'"),
        (PLAIN, {"measured_column": "1"}, "different columns"),
        ("10,12\n40,50\n", {"unit": "uS"}, "no header.*--target-column"),
        ("10,12,1\n40,50,2\n", {"unit": "uS", "target_column": "1", "measured_column": "2"}, "or none"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, content, layout, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content, **layout)
