import datetime
import inspect
import io
import json
import sys
import time
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlwt
from made_files import ods, ods_cell, xlsx
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from reference import TABLE_7_1, python

import pcs_jax as pcs
from pcs_jax.__main__ import main
from pcs_jax._cli import app
from pcs_jax._files import columnar, store
from pcs_jax._text import progress

ROWS = "g,y\n=1+1,1\n=1+1,2\n[red]x,4\n[red]x,7\n-3,3\n-3,9\nNA,5\nNA,6\n"
FIT = "fit rows.csv --y y --groups g"


@pytest.fixture
def run(capfd, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.csv").write_text(ROWS)

    def run(command, fails=False):
        monkeypatch.setattr(sys, "argv", ["pcs-jax", *command.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capfd.readouterr()
        assert bool(stop.value.code) == fails, (stop.value.code, err)
        return out, err + str(stop.value.code or "")

    return run


def test_the_chains_of_table_7_1(run, shared):
    command = f"fit {shared('data/card_krueger_long.csv')} --y fte --groups state,period --by chain"
    out, err = run(f"{command} --format csv")
    table = pd.read_csv(io.StringIO(out)).sort_values(
        ["chain", "state", "period"], ascending=[True, True, False]
    )
    assert_allclose(
        table.estimate.to_numpy().reshape(4, 4), list(TABLE_7_1.values())[1:], atol=0.01
    )
    assert "26 rows left out" in err
    did = json.loads(run(f"{command} --did state=NJ,period=after --format json")[0])
    assert_allclose([row["estimate"] for row in did], [4.38, -1.20, 2.37, 1.69], atol=0.005)


def test_labels_stay_text_in_every_format(run, tmp_path):
    assert "[red]x" in run(FIT)[0]
    assert [row["g"] for row in json.loads(run(f"{FIT} --format json")[0])] == [
        "-3",
        "=1+1",
        "[red]x",
        "NA",
    ]
    assert run(f"{FIT} -o out.csv --plot out.png")[0] == ""
    assert [
        line.split(",")[0] for line in (tmp_path / "out.csv").read_text().splitlines()[1:3]
    ] == ["-3", "'=1+1"]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_every_format_and_standard_input_without_pandas_or_pyarrow(run, tmp_path):
    rows = pl.read_csv(io.StringIO(ROWS))
    rows.write_parquet("rows.parquet")
    rows.write_ipc("rows.feather")
    for kind in ("dta", "sav", "xport"):
        getattr(pyreadstat, f"write_{kind}")(rows.to_pandas(), f"rows.{kind}")
    cells = [(f" {g}", y) for g, y in rows.rows()]
    (tmp_path / "rows.xlsx").write_bytes(xlsx(cells))
    (tmp_path / "rows.ods").write_bytes(ods([ods_cell(g) + ods_cell(y) for g, y in cells]))
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, pair in enumerate([("g", "y"), *cells]):
        for column, value in enumerate(pair):
            sheet.write(row, column, value)
    book.save("rows.xls")
    code = """if True:
        import contextlib, sys
        sys.modules.update(pandas=None, pyarrow=None, openpyxl=None, matplotlib=None)
        from pcs_jax.__main__ import main
        for name in sys.argv[1:]:
            sys.argv[1:] = ["fit", name, "--y", "y", "--groups", "g"]
            with contextlib.suppress(SystemExit):
                main()
    """
    names = ["-", *map(str, tmp_path.glob("rows.*"))]
    assert python("-c", code, *names, input=ROWS) == run(FIT)[0] * 10


@pytest.mark.parametrize(
    ("ending", "pad"), [("csv", " "), ("parquet", ""), ("parquet", " "), ("ipc", "")]
)
def test_long_parts_give_what_a_short_file_does(run, tmp_path, monkeypatch, ending, pad):
    rows = pl.read_csv(io.StringIO(ROWS + "Total,8\nTotal,9\n,3\n")).filter(
        pl.col("g").ne_missing("NA")
    )
    rows.write_csv("rows.csv")
    out, err = run(FIT)
    assert "row of totals" in err and "1 row left out" in err
    (tmp_path / "parts").mkdir()
    getattr(rows[::2], f"write_{ending}")("parts/a")
    getattr(rows[1::2].with_columns(pl.col("g") + pad), f"write_{ending}")("parts/b")
    monkeypatch.setattr(store, "MEMORY_BYTES", 1)
    monkeypatch.setattr(columnar, "ROWS_AT_ONCE", 2)
    found = run(FIT.replace("rows.csv", "parts/a parts/b" if pad else "parts"))
    assert found == (out, "\nRead 2 files, parts/a to parts/b." + err)


@pytest.fixture
def schools(run, rng):
    school = np.arange(160) % 8
    rows = pl.DataFrame(
        {
            "school": [f"s{i}" for i in school],
            "district": [f"d{i}" for i in school // 2],
            "tutor": [f"t{i}" for i in rng.integers(12, size=160)],
            "passed": rng.binomial(10, 0.2 + school / 12),
            "sat": 10,
        }
    )
    rows.write_csv("schools.csv")
    return rows


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "tutor", "cluster_type": "CR1"},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in (
                {"trials": "sat", "method": "beta_binomial"},
                {"exposure": "sat", "method": "gamma_poisson"},
                {"levels": "district", "method": "multilevel"},
            )
        ),
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_reach_fit(run, schools, options):
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in options.items())
    out = run(f"fit schools.csv --y passed --groups school --format csv {flags}")[0]
    expected = pcs.fit(schools, "passed", "school", **options).tidy()
    assert_frame_equal(pl.read_csv(io.StringIO(out)).drop("note"), expected.drop("note"))


def test_compare(run, schools, tmp_path):
    flags = "--methods pcs --folds 3 --seed 7 --cluster tutor --format json --plot errors.png"
    out, err = run(f"compare schools.csv --y passed --groups school {flags}")
    options = {"methods": ["pcs"], "folds": 3, "seed": 7, "cluster": "tutor"}
    expected = pcs.compare(schools, "passed", "school", **options)
    assert_frame_equal(pl.DataFrame(json.loads(out)), expected.tidy())
    assert err.splitlines() == expected.remarks
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")


def test_control_characters_stay_text(run, tmp_path, monkeypatch):
    (tmp_path / "rows.csv").write_text(ROWS.replace("[red]x", "\x1b[2J\x9b").replace("NA", "北京"))
    assert "\x1b[2J" in run(f"{FIT} --format csv")[0]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for kind in ("table", "csv", "json"):
        assert not {"\x1b", "\x9b"} & set(run(f"{FIT} --format {kind}")[0])
    monkeypatch.setitem(matplotlib.rcParams, "font.family", ["DejaVu Sans"])
    for image in ("out.png", "out.svg"):
        err = run(f"{FIT} --plot {image}")[1]
        assert err.count("lacks some letters") == 1 and "Warning" not in err
    assert "北京" in "".join(ElementTree.parse("out.svg").getroot().itertext())


def test_typed_labels_are_shown_and_chosen_as_people_write_them(run):
    days = [datetime.datetime(2024, 3, day) for day in (1, 1, 2, 2)] * 2
    waits = [datetime.timedelta(days) for days in [1] * 4 + [2] * 4]
    rows = pl.DataFrame({"day": days, "wait": waits, "dose": [0.5] * 4 + [1.0] * 4})
    rows.with_columns(y=pl.Series([1, 2, 3, 5, 2, 6, 7, 9])).write_parquet("typed")
    command = "fit typed --y y --format csv --groups day"
    assert ',"1 day, 0:00:00",' in run(f"{command},wait")[0]
    out = run(f"{command},dose --did dose=1,day=2024-03-02")[0]
    assert pl.read_csv(io.StringIO(out))["raw"][0] == (8 - 4) - (4 - 1.5)


def test_long_work_shows_progress_at_a_terminal_only(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with progress.Activity("Reading"):
        time.sleep(0.05)
    assert sys.stderr.getvalue() == ""
    sys.stderr.isatty = lambda: True
    deadline = time.monotonic() + 60
    with progress.Activity("Reading", 8_000_000) as activity:
        activity.advance(2_000_000)
        while "2 of 8 MB" not in sys.stderr.getvalue():
            assert time.monotonic() < deadline
            time.sleep(0.01)
    assert sys.stderr.getvalue().endswith(" \r")


def test_fit_summary_with_a_target_of_labels(run, shared):
    options = (
        "--mean yi --se SD --groups SmallArea --target-labels MajorArea --method eb --format json"
    )
    rows = json.loads(run(f"fit-summary {shared('data/milk.csv')} {options}")[0])
    assert_allclose([row["estimate"] for row in rows[:2]], [1.021970, 1.047602], rtol=1e-5)


def test_simulate_from_options_or_a_file_with_resume(run, tmp_path):
    (tmp_path / "study.toml").write_text(
        'mean = [0, 0, 0, 1]\ndelta = [0, 0.5]\nn = 50\nmethods = ["pcs"]\ncheckpoint = "c.npz"\n'
    )
    run("simulate study.toml --replications 300")
    resumed = json.loads(
        run("simulate study.toml --replications 1e3 --format json --plot risk.svg")[0]
    )
    direct = json.loads(
        run("simulate --mean 0,0,0,0 --mean 0,0,0,0.5 --n 50 --replications 1000 --format json")[0]
    )
    expected = pcs.simulate(pcs.Design([[0, 0, 0, 0], [0, 0, 0, 0.5]], 1, 50), "pcs", 1000).tidy()[
        "risk"
    ]
    assert_allclose([[row["risk"] for row in rows] for rows in (resumed, direct)], [expected] * 2)


@pytest.mark.optimized
@pytest.mark.slow
def test_reproduce(run, tmp_path):
    listed = run("reproduce paper --replications 16")[0].split()
    assert sorted(listed) == sorted(f"paper/{path.name}" for path in (tmp_path / "paper").iterdir())
    assert len(listed) == 9
    assert len(pd.read_csv("paper/figure_6_1.csv")) == 6 * 6 * 21


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv --y y --groups g", "absent.csv: No such file"),
        ("fit rows.csv --y g --groups y", "line 2 has '=1+1'"),
        (f"{FIT} --method ebb", "Did you mean 'eb'"),
        (f"{FIT} -o ./rows.csv", "also an input"),
        ("fit . --y y --groups g -o out.csv", "would be read as a part"),
        ("fit *.csv --y y --groups g -o rows.csv", "would be read as a part"),
        (f"{FIT} --encoding hex", "unknown --encoding"),
        (f"{FIT} -o absent/out.csv", "does not exist"),
        (f"{FIT} -o out.xlsx", "cannot write .xlsx"),
        (f"{FIT} --plot out.doc", "--plot must end"),
        (f"{FIT} --did g=NA", "--did takes"),
        (f"{FIT} --sheet one", "does not apply"),
        ("simulate --mean 0,1", "needs --n"),
        ("simulate --mean 0,x --n 5", "mean must be numbers"),
        ("simulate --mean 0,1 --n 5 --replications 1e12", "limited to"),
        ("simulate rows.csv", "not valid TOML"),
    ],
)
def test_errors_are_one_line_and_write_nothing(run, tmp_path, command, message):
    out, err = run(command, fails=True)
    assert out == "" and message in err and "\n" not in err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("rows.csv", ROWS)]


@pytest.mark.parametrize("arguments", ["--help", "--version", "compare --help", "simulate --help"])
def test_help_does_not_load_jax(arguments):
    code = "import sys; sys.modules['jax'] = None; from pcs_jax.__main__ import main; main()"
    assert "pcs-jax" in python("-c", code, *arguments.split())


@pytest.mark.parametrize("name", ["fit", "fit_summary", "compare"])
def test_a_command_has_every_option_of_its_function(name):
    command, function = (inspect.signature(getattr(x, name)).parameters for x in (app, pcs))
    assert function.keys() - command.keys() == {"data"}
