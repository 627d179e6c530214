import pytest
from hypothesis import given
from hypothesis import strategies as st

from xbar_sort.errors import InputError
from xbar_sort.io.tables.bad_cells import MAX_BAD_CELLS, read_bad_cells


@pytest.mark.parametrize(
    "text",
    [
        "core,row,column\n0,3,4\n1203,5,60\n",
        "\ufeffsep=;\r\nWafer 7\r\n\r\nColumn;Row;Core;Note\r\n4;3;0;stuck, on\r\n;;;\r\n60;5;1203\r\n",
        'note,core,row,column\n"open, at 2, 3, 4",0.0,3.0,4.0\n# retested\n,1203.0,5.0,60.0\n',
        "# core row column\n0.000e+00 3.000e+00 4.000e+00\n1.203e+03 5.000e+00 6.000e+01\n",
        "# core\trow\tcolumn\n0\t3\t4\n1203\t5\t60",
        "core,row,column\n#######\n#TODO, ask Ann\n#9,9,9\n0,3,4\n# 9,9,9\n\u200b1203,\xa05,60\n",
        "id,core,row,column\n#1,0,3,4\n# 9,9,9,9\n#2,1203,5,60\n",
        "note,core,row,column\n#N/A,0,3,4\nopen,1203,5,60\n",
    ],
)
def test_one_table_in_many_spellings(tmp_path, text):
    (tmp_path / "bad.csv").write_bytes(text.encode())
    assert read_bad_cells(tmp_path / "bad.csv") == [(0, 3, 4), (1203, 5, 60)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,3,4\n", "does not name its columns"),
        ("0,3,4\ncore,row,column\n1,2,3\n", "does not name its columns"),
        ("core,row,column\n1,203,5,6\n", "line 2 has more fields"),
        ("core;row;column\n\n1.000;5;6\n", "line 3: core is '1.000'"),
        ("core,row,column\n1,2.5e0,6\n", "row is '2.5e0'"),
        ("core,row,column\n1,-2,6\n", "row is '-2'"),
        *(
            (f"core,row,column\n0,3,5\n{row}\n", "line 3: core is '#")
            for row in ("#N/A,250,7", "#DIV/0!,1,2", "#NV,1,2", "#¡REF!,1,2", "####,1,2", "#N/A,#N/A,#N/A", "#NAME?,,")
        ),
        ("id,core,row,column\n1,0,3,4\n#2,1,5,6\n", "line 3 starts with #, which may be a label"),
        ("core,row,column\n1,2\n", "column is ''"),
        ("core,row,column\n" + "0,0,0\n" * (MAX_BAD_CELLS + 1), "over the limit"),
    ],
    ids=lambda text: text[-20:],
)
def test_unclear_tables_are_refused(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_bad_cells(tmp_path / "bad.csv")


@given(
    st.lists(st.tuples(*[st.integers(0, 10**6)] * 3), max_size=6),
    st.permutations(range(3)),
    st.sampled_from(",;\t "),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_any_dialect_gives_the_same_cells(tmp_path_factory, cells, order, delimiter, encoding):
    rows = [[str(row[index]) for index in order] for row in [("core", "row", "column"), *cells]]
    path = tmp_path_factory.mktemp("table") / "bad.csv"
    path.write_bytes("\r\n".join(["# Relevé", *map(delimiter.join, rows)]).encode(encoding))
    assert read_bad_cells(path) == cells
