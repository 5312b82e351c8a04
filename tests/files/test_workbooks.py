import datetime
import io
import re
import struct
import zipfile

import openpyxl
import pytest
import xlwt
from made_files import Reader, edited, ods, ods_cell, saved, xlsx, zipped
from openpyxl.utils.datetime import CALENDAR_MAC_1904


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path / "data")


@pytest.mark.parametrize("epoch", [None, CALENDAR_MAC_1904])
def test_labels_are_as_the_sheet_shows_them(read, epoch):
    shown = {
        datetime.date(2024, 3, 1): "2024-03-01",
        datetime.datetime(2024, 3, 1, 9, 30, 0, 250_000): "2024-03-01 09:30:00.250",
        datetime.time(9): "09:00:00",
        datetime.timedelta(hours=30): "30:00:00",
        1e-10: "1e-10",
        2e-10: "2e-10",
        0.1 + 0.2: "0.3",
        123456789012345: "123456789012345",
        True: "TRUE",
        " a_x0009_b ": "a\tb",
        "#REF!": "#REF!",
    }
    rows = [(501, 1), (2.5, 1), *((label, 1) for label in shown)]
    book = xlsx(rows, {"A2": "00000", "A3": '0.0" days";[Red]0.0'}, epoch=epoch)
    assert read(book)["g"].to_list() == ["00501", "2.5", *shown.values()]


@pytest.mark.parametrize(
    "cells",
    [
        ["1.234", 1300],
        ["1.234", "2,5", 7],
        ["1,234.5", "NA", "#N/A", 7],
        ["#DIV/0!", 3],
        ["5%", 7],
        ["$5", 7],
        [True, False, 1],
        [True, 2],
        [datetime.date(2024, 3, 1), 2],
    ],
    ids=str,
)
@pytest.mark.parametrize("decimal", [None, ","])
def test_a_value_follows_the_rules_for_a_csv(read, cells, decimal):
    def outcome(content):
        try:
            return read(content, decimal=decimal).rows(), read.request.remarks
        except ValueError as error:
            return str(error).replace("line", "row").lower()

    text = "g;y\n" + "".join(f"a;{cell}\n" for cell in cells)
    assert outcome(xlsx([("a", cell) for cell in cells])) == outcome(text)


def test_stored_numbers_are_exact_under_either_decimal_mark(read):
    book = xlsx([("a", 1.234), ("a", "1.234"), ("a", 1 / 3)], {"B4": "0%"})
    assert read(book, decimal=",")["y"].to_list() == [1.234, 1234, 1 / 3]


def test_a_merged_label_fills_its_rows_and_a_merged_number_counts_once(read):
    rows = [("N", 1), (None, 2), (None, 3), ("S", 4), (None, None), ("S", 5), (None, 6)]
    book = xlsx(rows, merged=["A2:A4", "B5:B6"], A6="S")
    assert read(book).rows() == [
        *(("N", 1), ("N", 2), ("N", 3)),
        *(("S", 4), ("S", None), ("S", 5), (None, 6)),
    ]


def test_repeated_headers_and_a_cell_in_the_far_corner(read):
    book = xlsx([("a", 1), (), ("g", "y"), ("b", 2)], XFD1048576=7)
    assert read(book).rows() == [("a", 1), ("b", 2)]
    assert [text.rpartition(": ")[2] for text in read.request.remarks] == ["row 4.", "row 1048576."]


def test_a_sheet_is_the_same_in_pieces_of_any_size(read, monkeypatch):
    rows = [(f"label {i // 2}", i) for i in range(40)]
    book = xlsx(rows, merged=[f"A{i}:A{i + 1}" for i in range(2, 42, 2)])
    for size in (1, 37, 2**16):
        monkeypatch.setattr("pcs_jax._files.xlsx._PIECE_BYTES", size)
        assert read(book).rows() == rows


def test_xml_as_other_programs_write_it(read):
    def change(xml):
        xml = re.sub(r' r="[A-Z]*\d+"', "", xml)
        xml = re.sub(
            r'<c t="s"><v>2</v></c>|<c t="inlineStr"><is><t>ab</t></is></c>',
            '<c t="inlineStr"><is><r><t>a</t></r><r><t>c</t></r><rPh><t>x</t></rPh></is></c>',
            xml,
        )
        return re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x=")

    assert read(edited(xlsx([("ab", 1)]), change)).rows() == [("ac", 1)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xml: xml.replace("<v>7</v>", "<f>3+4</f><v/>"), "row 2 has a formula"),
        (lambda xml: xml.replace('r="2"', 'r="1048577"'), "limit of 1,048,576 rows"),
        (lambda xml: xml.replace('r="B2"', 'r="ZZZZZ2"'), "16,384 columns"),
        (lambda xml: '<!DOCTYPE x [<!ENTITY a "a">]>' + xml, "document type"),
        (lambda xml: xml[: xml.index("</sheetData>")], "as Excel"),
    ],
)
def test_a_bad_sheet_is_refused(read, change, message):
    with pytest.raises(ValueError, match=message):
        read(edited(xlsx([("a", 7)]), change))


def test_two_sheets_with_the_columns_need_a_choice(read):
    book = openpyxl.load_workbook(io.BytesIO(xlsx([("a", 1)])))
    book.copy_worksheet(book.active)["B2"] = 2
    with pytest.raises(ValueError, match="--sheet"):
        read(saved(book.save))
    assert read(saved(book.save), sheet="Sheet Copy").rows() == [("a", 2)]


def test_excel_97(read):
    book = xlwt.Workbook()
    book.dates_1904 = True
    sheet = book.add_sheet("data")
    for row, value in enumerate(["y", 1.5, "2,5"]):
        sheet.write(row, 1, value)
    sheet.write(0, 0, "g")
    sheet.write_merge(1, 2, 0, 0, datetime.date(2024, 3, 1), xlwt.easyxf(num_format_str="D-MMM-YY"))
    assert read(saved(book.save)).rows() == [("2024-03-01", 1.5), ("2024-03-01", 2.5)]
    sheet.row(3).set_cell_error(1, "#DIV/0!")
    sheet.write(3, 0, "b")
    with pytest.raises(ValueError, match="row 4 has '#DIV/0!'"):
        read(saved(book.save))


def test_open_document(read):
    rows = [
        ods_cell("a", 'table:number-rows-spanned="2"') + ods_cell(1.5),
        "<table:covered-table-cell/>" + ods_cell("2,5"),
    ]
    assert read(ods(rows)).rows() == [("a", 1.5), ("a", 2.5)]
    error = ods_cell("", 'calcext:value-type="error"')
    with pytest.raises(ValueError, match="row 4 has '#ERROR'"):
        read(ods([*rows, ods_cell("b") + error]))
    repeated = ods_cell(1, 'table:number-columns-repeated="16000"')
    block = f'<table:table-row table:number-rows-repeated="999999">{repeated}</table:table-row>'
    with pytest.raises(ValueError, match="limit of 50,000,000 cells"):
        read(ods([block]))


def test_a_binary_workbook(read):
    def record(kind, body=b""):
        code = bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])
        return code + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def xlsb(last_row, last_column):
        sheet = record(129) + record(148, struct.pack("<4I", 0, last_row, 0, last_column))
        sheet += record(145)
        for row, cells in enumerate([("g", "y"), ("a", 1.5)]):
            sheet += record(0, struct.pack("<I", row) + bytes(13))
            for column, cell in enumerate(cells):
                kind, value = (6, text(cell)) if cell != 1.5 else (5, struct.pack("<d", cell))
                sheet += record(kind, struct.pack("<II", column, 0) + value)
        book = record(131) + record(143) + record(156, bytes(8) + text("rId1") + text("data"))
        book += record(156, bytes(8) + text("rId2") + text("chart"))
        link = '<Relationship Id="rId{}" Type="{}" Target="{}"/>'
        kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
        links = "<Relationships>{}</Relationships>"
        parts = {
            "_rels/.rels": links.format(
                link.format(1, kinds + "officeDocument", "xl/workbook.bin")
            ),
            "xl/workbook.bin": book + record(144) + record(132),
            "xl/_rels/workbook.bin.rels": links.format(
                link.format(1, kinds + "worksheet", "worksheets/sheet1.bin")
                + link.format(2, kinds + "chartsheet", "chartsheets/sheet1.bin")
            ),
            "xl/chartsheets/sheet1.bin": record(129) + record(130),
            "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
        }
        return zipped(**parts)

    assert read(xlsb(1, 1)).rows() == [("a", 1.5)]
    assert "errors such as #DIV/0!" in read.request.remarks[0]
    with pytest.raises(ValueError, match="1,048,576 rows and 16,384 columns, over the limit"):
        read(xlsb(2**20 - 1, 2**14 - 1))
    with pytest.raises(ValueError, match="40 columns, over the limit of 10,000,"):
        read(xlsb(2**20 - 1, 39))


def test_a_hidden_row_is_read_with_a_remark(read):
    old = xlwt.Workbook()
    sheet = old.add_sheet("data")
    for row, cells in enumerate([("g", "y"), ("a", 1), ("a", 1000)]):
        sheet.write(row, 0, cells[0])
        sheet.write(row, 1, cells[1])
    sheet.row(2).hidden = True
    cells = ods_cell("a") + ods_cell(1000)
    filtered = f'<table:table-row table:visibility="filter">{cells}</table:table-row>'
    for book in (
        edited(xlsx([("a", 1), ("a", 1000)]), lambda x: x.replace('r="3"', 'r="3" hidden="1"')),
        saved(old.save),
        ods([ods_cell("a") + ods_cell(1), filtered]),
    ):
        assert read(book).rows() == [("a", 1), ("a", 1000)]
        assert read.request.remarks == ["Read as data, though hidden: row 3."]


def test_zip_names_may_hold_backslashes(read):
    with zipfile.ZipFile(io.BytesIO(xlsx([("a", 1)]))) as book:
        parts = {name.replace("/", "\\"): book.read(name) for name in book.namelist()}
    assert read(zipped(**parts)).rows() == [("a", 1)]
    one_file = {"data\\": "", "data\\rows.csv": "g,y\na,1\n", "__MACOSX\\._rows.csv": "x"}
    assert read(zipped(**one_file)).rows() == [("a", 1)]


def test_open_document_cells_of_every_type(read):
    def cell(kind, attribute, text=""):
        typed = f'office:value-type="{kind}" office:{attribute}'
        return f"<table:table-cell {typed}><text:p>{text}</text:p></table:table-cell>"

    comment = "<office:annotation><text:p>check</text:p></office:annotation>"
    shown = {
        cell("date", 'date-value="2024-03-01"', "1/3/24"): "2024-03-01",
        cell("date", 'date-value="2024-03-01T09:30:00.25"'): "2024-03-01 09:30:00.250",
        cell("time", 'time-value="PT09H00M00S"'): "09:00:00",
        cell("time", 'time-value="PT30H00M01.5S"'): "30:00:01.500",
        cell("boolean", 'boolean-value="true"', "WAHR"): "TRUE",
        cell("percentage", 'value="0.05"', "5%"): "0.05",
        cell("string", 'string-value="stored"', "shown"): "stored",
        ods_cell('a<text:s text:c="2"/><text:span>b</text:span>&amp;'): "a  b&",
        ods_cell("one</text:p>\n  <text:p>two"): "one\ntwo",
        ods_cell("plain").replace("<text:p>", comment + "<text:p>"): "plain",
    }
    book = ods([label + cell("currency", 'value="2.5"', "€3") for label in shown])
    assert read(book).rows() == [(label, 2.5) for label in shown.values()]


def test_open_document_costs_only_its_filled_cells(read):
    def row(repeats, cells):
        return f'<table:table-row table:number-rows-repeated="{repeats}">{cells}</table:table-row>'

    gap = '<table:table-cell table:number-columns-repeated="16000"/>'
    twice = ods_cell(7, 'table:number-columns-repeated="2"')
    book = ods([row(2, twice + gap), row(1_000_000, gap), gap + ods_cell(1)])
    assert read(book).rows() == [("7", 7), ("7", 7)]
    assert read.request.remarks == ["Skipped as notes, having one field: row 1000004."]


@pytest.mark.parametrize("member", ["content.xml", "encrypted-package"])
def test_an_encrypted_open_document_is_named(read, member):
    parts = {member: b"\x9c\x01", "META-INF/manifest.xml": "<m><manifest:encryption-data/></m>"}
    with pytest.raises(ValueError, match="is encrypted; save it without a password"):
        read(zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet", **parts))
