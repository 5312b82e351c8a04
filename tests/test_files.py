import gzip
import io

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

from pcs_jax._files.read import read_table
from pcs_jax._files.request import Request
from pcs_jax._system.atomic import atomic_write

CLEAN = "g,y\nZoë,1234.5\nNA,-2.25\n007,\n7,0.123456789012345\n"
EXPECTED = pl.DataFrame(
    {"g": ["Zoë", "NA", "007", "7"], "y": [1234.5, -2.25, None, 0.123456789012345]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        read.request = Request(["g"], ["y"], **options)
        return read_table(str(path), read.request)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", "\n,\n", ",\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", "|", " , ")),
        *(CLEAN.replace("007,", f"007,{missing}") for missing in (".", "NA", " ", "#N/A")),
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1234", "1.234", 1),
        EUROPEAN.replace("1234", "1\u202f234", 1).replace("-", "−"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        "Survey of 1992, by g\n\n" + CLEAN + "\nSource: a survey\n",
        CLEAN.replace("g,y", " G , Y"),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_files_as_people_save_them(read, content):
    assert_frame_equal(read(content), EXPECTED, check_exact=True)


def test_parquet_and_excel(read):
    parquet, excel = io.BytesIO(), io.BytesIO()
    EXPECTED.write_parquet(parquet)
    assert_frame_equal(read(parquet.getvalue()), EXPECTED, check_exact=True)
    table = EXPECTED.to_pandas()
    with pd.ExcelWriter(excel, engine="openpyxl") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="about")
        table.to_excel(book, sheet_name="data", startrow=2, index=False, na_rep=".")
        book.sheets["data"]["A1"] = "A title"
    assert_frame_equal(read(excel.getvalue()), EXPECTED, check_exact=True)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_keep_the_order_of_their_codes(read, write, tmp_path):
    table = pd.DataFrame({"G": [3, 1, 2, 1], "y": [1.0, 2, None, 4]})
    write(
        table,
        str(tmp_path / "saved"),
        variable_value_labels={"G": {1: "low", 3: "high"}, "y": {1: "one"}},
    )
    frame = read((tmp_path / "saved").read_bytes())
    assert frame["g"].sort().to_list() == ["low", "low", "2", "high"]
    assert frame["y"].to_list() == [1, 2, None, 4]


def test_real_files_match_other_readers(shared):
    def ours(name, label, number):
        frame = read_table(
            str(shared(f"data/as_saved/{name}")), Request([label], [number])
        ).to_pandas()
        return frame[number].groupby(frame[label].astype(object)).mean().to_dict()

    folder = shared("data/as_saved")
    for name, label, number, theirs in (
        ("njmin_labeled.dta", "CHAIN", "EMPFT", pd.read_stata),
        ("memory.sav", "Gender", "MEML", pd.read_spss),
        (
            "lego_population.xlsx",
            "Theme",
            "Price",
            lambda p: pd.read_excel(p, keep_default_na=False),
        ),
    ):
        table = theirs(folder / name)
        expected = (
            pd.to_numeric(table[number], errors="coerce")
            .groupby(table[label].astype(object))
            .mean()
        )
        assert ours(name, label, number) == pytest.approx(expected.to_dict(), nan_ok=True)


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("g;y\na;1.234\n", "--decimal", {"decimal": ","}, ("a", 1234)),
        ('g,y\na,"1,234"\n', "--decimal", {"decimal": "."}, ("a", 1234)),
        ("g,y\nŁódź,1\n".encode("cp1250"), "--encoding", {"encoding": "cp1250"}, ("Łódź", 1)),
        ("g,y\nМосква,1\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, ("Москва", 1)),
        ("g:y\na:1\n", "unknown column", {"delimiter": ":"}, ("a", 1)),
    ],
)
def test_an_ambiguous_file_stops_until_an_option_settles_it(read, content, message, option, value):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **option).row(0) == value


def test_guesses_and_skips_are_remarked_on(read):
    read((CLEAN + "A footnote\n").encode("cp1252"))
    assert ["line 6" in read.request.remarks[0], "cp1252" in read.request.remarks[1]] == [
        True,
        True,
    ]
    assert read("g,y\nnj,1\nNJ,2\n")["g"].to_list() == ["nj", "NJ"]
    assert "differ only in case" in read.request.remarks[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\ng,y\na,1\nb,twelve\n", "line 4 has 'twelve'"),
        ("g,y\na,1\nb,inf\n", "line 3 has 'inf'"),
        ("g,y\na,1,5\n", "line 2 has 3 fields"),
        ("x,g,y\n1,a,2\nb,3\n", "line 3 has 2 fields"),
        ('y,g\n1,"a\n2,b\n3,c\n', "line 2"),
        ("g;y\na;1,5\nb;2.25\n", "decimal"),
        ("g,y,y\na,1,2\n", "columns 2 and 3"),
        ("g,yy\na,1\n", "Did you mean 'yy'"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
        (b"PK\x03\x04 not a workbook", "as Excel"),
    ],
)
def test_a_bad_file_names_the_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out", "old")]
