import bz2
import datetime
import gzip
import io
import lzma
import os
import signal
import tarfile

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from made_files import CLEAN, EUROPEAN, Reader, saved, zipped
from polars.testing import assert_frame_equal

from pcs_jax._files import columnar, decoding, delimited, limits, store
from pcs_jax._files.read import open_table, read_table
from pcs_jax._files.request import Request
from pcs_jax._system.atomic import atomic_write
from pcs_jax._system.scratch import scratch_folder

EXPECTED = pl.DataFrame(
    {"g": ["Zoë", "NA", "007", "7"], "y": [1234.5, -2.25, None, 0.123456789012345]}
)


def tarred(file):
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("rows.csv"))


def short_id(value):
    return ascii(value)[:24] if isinstance(value, str) else type(value).__name__


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path / "data")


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
        CLEAN.replace("g,y\n", "g,y\n-,(kg)\n"),
        CLEAN.replace("-2.25", "2.25-").replace("1234.5", "１２３４．５"),
        CLEAN.replace(",", " ").replace("007 ", "007 NA"),
        CLEAN.replace("NA,", "\ufeffg,y\nNA,"),
        CLEAN.replace("\n", ",x\n").encode().replace(b"5,x", b"5,\xff"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        zipped(**{"rows.csv": CLEAN, "__MACOSX/._rows.csv": "x"}),
        saved(EXPECTED.write_ipc),
        gzip.compress(saved(EXPECTED.write_parquet), mtime=0),
    ],
    ids=short_id,
)
@pytest.mark.parametrize("block", [7, 2**22])
def test_files_as_people_save_them(read, content, block, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", block)
    monkeypatch.setattr(delimited, "HEADER_SEARCH_ROWS", 4)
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
            lambda p: pd.read_excel(p, keep_default_na=False, engine="openpyxl"),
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
    encoding, note = read.request.remarks
    assert "cp1252" in encoding and "line 6" in note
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
        ("g,y\n", "no rows"),
        ('g,y\na,1\nb,"2', "line 3 opens a quote that is never closed"),
        ('y,g\n1,"a\n2,b\n3,"c"\n', "line 2 opens a quote that swallows"),
        ("g,y\na,5%\nb,0.05\n", "mixes units: line 2 has '5%' and line 3 has '0.05'"),
        ("g,y\na,$5\nb,5 €\n", "mixes units"),
        ("g,y\na,no\nb,2\n", "line 2 has 'no'.*line 3 has '2'"),
        ("g,y\na,1.5\nb,(0.2)\n", "standard error"),
        ("g,y\na,5%5\n", "must hold numbers"),
        ("g,y\na,kg\nb,1\n", "line 2 has 'kg'"),
        ('{"g": "a", "y": 1}\n{"g": "b", "y": 2}\n', "JSON format"),
        ("<html><table><tr><td>g</td></tr>", "HTML"),
        (b"SQLite format 3\0", "SQLite format"),
        (b"\x28\xb5\x2f\xfd\0", "Zstandard"),
        (gzip.compress(saved(tarred), mtime=0), "packed with tar"),
        (zipped(a=CLEAN, b=CLEAN), "archive of 2 files"),
        (lzma.compress(CLEAN.encode())[:-9], "damaged xz"),
        (saved(EXPECTED.write_parquet)[:-9], "as Parquet"),
        (zipped(a=zipped(a=zipped(a=zipped(a=CLEAN)))), "more than 3 times"),
    ],
    ids=short_id,
)
def test_a_bad_file_names_the_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "numbers", "remark"),
    [
        ("g,y\na,TRUE\na,false\na,\n", [1, 0, None], "true or yes was read as 1"),
        ("g,y\na,yes\na,No\na,1\n", [1, 0, 1], "true or yes was read as 1"),
        ("g,y\na,1%\na,-2.5 %\na,0\n", [1, -2.5, 0], "unit % was dropped"),
        ('g,y\na,"$1,200.50"\na,-$2\na,($3.50)\na,4\n', [1200.5, -2, -3.5, 4], "unit $ was"),
        ("g;y\na;1.200,50 €\na;-2 €\n", [1200.5, -2], "unit € was dropped"),
        ('"g"\t"y"\n"1"\t"a"\t5\n"2"\t"a"\t6\n', [5, 6], "row names"),
        ("g,y\na,1\ng,y\nb,2\n", [1, 2], "repeats of the header: line 3"),
        ("y,g\n1,a\nSource: a survey,\n", [1], "notes, having one field: line 3"),
        ("g,y\na,1\nb,2\nTotal,3\n", [1, 2, 3], "row of totals"),
        ("id,g,y\n1,a,1\n2,a,2\nSubtotal,a,3\n", [1, 2, 3], "row of totals: line 4"),
        ('g,y,note\na,1,x\na,2,"\na,30,"\nb,3,x\n', [1, 2, 3], "lines 3 to 4"),
        ('note,g,y\nx,a,1\n",a,2\n",a,30\n', [1, 30], "lines 3 to 4"),
        ("g,y\nNew York,1\nNew  York,2\n", [1, 2], "spacing"),
        ('g,y,note\na,1,"Hello, all,\nwell, fine, ok,\nbye"\nb,2,x\n', [1, 2], None),
        ('note,g,y\n"Hello,\nbye",a,1\n', [1], None),
        ("g,y\na,1.234\na,2.500\n", [1.234, 2.5], None),
        ("g;y;x\na;1.234;0,5\n", [1234], None),
    ],
    ids=short_id,
)
def test_what_is_converted_skipped_or_doubtful_gets_one_remark(read, content, numbers, remark):
    assert read(content)["y"].to_list() == numbers
    assert [remark in text for text in read.request.remarks] == ([True] if remark else [])


def test_statistical_files_show_labels_as_their_programs_do(read, tmp_path):
    def labels(write, values, **options):
        # The unused column holds a date that Python cannot.
        table = pd.DataFrame({"g": values, "y": 1.0, "when": 9e13})
        write(table, str(tmp_path / "saved"), **options)
        return list(map(str, read((tmp_path / "saved").read_bytes())["g"]))

    for display, shown in {
        "%tm": ["1959m12", "2024m1"],
        "%tq": ["1959q4", "2152q1"],
        "%tdCCYY-NN-DD": ["1959-12-31", "1962-02-07"],
    }.items():
        formats = {"g": display, "when": "%td"}
        assert labels(pyreadstat.write_dta, [-1.0, 768], variable_format=formats) == shown
    assert labels(pyreadstat.write_sav, ["a"], variable_format={"when": "DATE11"}) == ["a"]
    day = datetime.date(2024, 3, 1)
    assert labels(pyreadstat.write_sav, [day]) == ["2024-03-01"]
    assert labels(pyreadstat.write_xport, [1.0, 2.0]) == ["1", "2"]

    single = pd.DataFrame({"g": np.float32([0.1, 0.2]), "y": 1.0})
    for write in (single.to_stata, single.to_parquet):
        assert read(saved(write))["g"].to_list() == [0.1, 0.2]


@pytest.fixture
def tiny_batches(monkeypatch):
    """Makes a few hundred rows take the way of a file that is larger than memory."""
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 500)
    monkeypatch.setattr(store, "MEMORY_BYTES", 2000)
    monkeypatch.setattr(columnar, "ROWS_AT_ONCE", 100)


def test_a_long_file_is_lazy_and_its_last_rows_count(tiny_batches, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    path, request = tmp_path / "rows", Request(["g"], ["y"])
    text = "A title\ng;y\n" + "a;1.250\n" * 600 + '"b\n' + "b" * 900 + '";2\nZoë;0,5\n'
    path.write_bytes(gzip.compress(text.encode("cp1252")))
    with open_table([str(path)], request) as table:
        assert isinstance(table.rows, pl.LazyFrame)
        frame = table.rows.collect()
    assert frame["y"].to_list() == [1250] * 600 + [2, 0.5]
    assert frame["g"][-1] == "Zoë" and "cp1252" in request.remarks[0]

    path.write_text(text + "a;x\n")
    with pytest.raises(ValueError, match="line 606 has 'x'"):
        read_table(str(path), request)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize("length", [2, 200])
def test_parts_in_a_folder_or_a_pattern(tiny_batches, tmp_path, ending, length):
    for folder, part in {
        "year=2023": pl.DataFrame({"g": " a", "y": [1] * length}),
        "year=2024%2F5": pl.DataFrame({"other": 0, "Y": [2.5] * length, "g": "b"}),
    }.items():
        (tmp_path / folder).mkdir()
        getattr(part, f"write_{ending}")(tmp_path / folder / f"part[0].{ending}")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part.crc").write_bytes(b"\0")
    for source in (tmp_path, tmp_path / "*" / f"*.{ending}", tmp_path / "*"):
        frame = read_table(str(source), Request(["year", "g"], ["y"]))
        assert frame.rows() == [("2023", "a", 1)] * length + [("2024/5", "b", 2.5)] * length

    (tmp_path / "z.csv").write_text("g,z\na,1\n")
    with pytest.raises(ValueError, match=r"z\.csv: unknown column 'y'"):
        read_table(str(tmp_path), Request(["g"], ["y"]))
    with pytest.raises(FileNotFoundError, match="found no file"):
        read_table(str(tmp_path / "*.dta"), Request(["g"], ["y"]))


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_a_files_own_column_comes_before_its_folders(tiny_batches, tmp_path, ending):
    (tmp_path / "g=folder").mkdir()
    getattr(pl.DataFrame({"y": range(200), "g": "own"}), f"write_{ending}")(tmp_path / "g=folder/a")
    assert set(read_table(str(tmp_path), Request(["g"], ["y"]))["g"]) == {"own"}


def test_damage_in_the_middle_of_long_parquet(read, tiny_batches):
    content = saved(pl.DataFrame({"g": "a", "y": range(5000)}).write_parquet)
    with pytest.raises(ValueError, match="cannot read"):
        read(content[:4] + b"\x15" + b"\xff" * 200 + content[205:])


def test_being_told_to_end_removes_the_temporary_folder():
    with pytest.raises(SystemExit, match="143"), scratch_folder() as folder:
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)
    assert not os.path.exists(folder) and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_parts_whose_labels_could_merge_are_refused(tmp_path):
    pl.DataFrame({"g": [2**60 + 1], "y": 1}).write_parquet(tmp_path / "a")
    pl.DataFrame({"g": [0.5], "y": 1}).write_parquet(tmp_path / "b")
    with pytest.raises(ValueError, match="Int64 in one part and Float64 in another"):
        read_table(str(tmp_path), Request(["g"], ["y"]))


def test_long_fields_are_read_and_cut_short_in_messages(read):
    long = "x" * 300_000
    assert read(f"{long},g,y\n1,{long},2\n").row(0) == (long, 2)
    for content in (f"g,y\na,{long}\n", f"g,{long}\na,1\n"):
        with pytest.raises(ValueError) as caught:
            read(content)
        assert len(str(caught.value)) < 300


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("g,y\n" + "x" * 5000, "line 2 is longer than the limit of 1,000"),
        ('g,y\na,1\n"' + "x\n" * 5000, "field that opens on line 3 is longer"),
        (gzip.compress(b"g,y\n" + b"a,1\n" * 10**5), "expands to over"),
        (bz2.compress(b"g,y\n" + b"a,1\n" * 10**5), "expands to over"),
        (zipped(a=b"g,y\n" + b"a,1\n" * 10**5), "expands to over"),
    ],
    ids=short_id,
)
def test_a_limit_is_named(read, monkeypatch, content, message):
    monkeypatch.setattr(limits, "CHARACTERS", 1000)
    monkeypatch.setattr(limits, "EXPANDED_BYTES", 10**5)
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_name_for_an_open_file_appends_to_it(tmp_path):
    log = tmp_path / "log"
    log.write_text("old ")
    with log.open("ab") as opened:
        (tmp_path / "link").symlink_to(f"/dev/fd/{opened.fileno()}")
        with atomic_write(tmp_path / "link") as file:
            file.write(b"new")
    assert log.read_text() == "old new"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out", "old")]


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta Lake"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_spark_metadata/0", "Spark streaming"),
    ],
)
def test_a_table_whose_log_says_which_files_count_is_refused(tmp_path, log, kind):
    table = tmp_path / "lake" / "table"
    for path in (table / log, table / "data" / "old.parquet", table / "data" / "new.parquet"):
        path.parent.mkdir(parents=True, exist_ok=True)
        EXPECTED.write_parquet(path)
    for source in (table, table.parent, table / "data", table / "data" / "*.parquet"):
        with pytest.raises(ValueError, match=f"table is a table in {kind} format"):
            read_table(str(source), Request(["g"], ["y"]))
    one_file = read_table(str(table / "data" / "new.parquet"), Request(["g"], ["y"]))
    assert_frame_equal(one_file, EXPECTED)


def test_parquet_may_store_text_as_bytes(read):
    as_bytes = EXPECTED.cast(pl.String).cast(pl.Binary)
    assert_frame_equal(read(saved(as_bytes.write_parquet)), EXPECTED)
    with pytest.raises(ValueError, match="column 'g' holds Binary"):
        read(saved(pl.DataFrame({"g": [b"\xff\x00"], "y": [1.0]}).write_parquet))


def test_a_portable_spss_file(read, tmp_path):
    pyreadstat.write_por(pd.DataFrame({"g": ["a", "b"], "y": [1.5, None]}), tmp_path / "rows.por")
    assert read((tmp_path / "rows.por").read_bytes()).rows() == [("a", 1.5), ("b", None)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x1c" + bytes(7) + b"ENCRYPTEDSAV\x15", "is encrypted"),
        (b"PARE\x2e\0\0\0", "is encrypted"),
        ("<html><table><tr><td>g<td>y", "XML or HTML format"),
        ('<?xml version="1.0"?><Workbook/>', "XML or HTML format"),
    ],
)
def test_a_file_that_cannot_be_read_is_called_what_it_is(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)
