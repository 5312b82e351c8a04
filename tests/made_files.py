"""Small files for the readers' tests, made in memory."""

import io
import zipfile

import openpyxl

from pcs_jax._files.read import read_table
from pcs_jax._files.request import Request

CLEAN = "g,y\nZoë,1234.5\nNA,-2.25\n007,\n7,0.123456789012345\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


class Reader:
    """Saves text or bytes and reads the label g and the number y. Keeps the last request."""

    def __init__(self, path):
        self.path = path

    def __call__(self, content, **options):
        self.path.write_bytes(content if isinstance(content, bytes) else content.encode())
        self.request = Request(["g"], ["y"], **options)
        return read_table(str(self.path), self.request)


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def xlsx(rows, formats=None, merged=(), epoch=None, **cells):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in [("g", "y"), *rows]:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    for address, code in (formats or {}).items():
        book.active[address].number_format = code
    for block in merged:
        book.active.merge_cells(block)
    return saved(book.save)


def edited(content, change):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    return zipped(**parts | {sheet: change(parts[sheet])})


def ods(rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "calcext")
    )
    body = "".join(
        row if row.startswith("<table:table-row") else f"<table:table-row>{row}</table:table-row>"
        for row in [ods_cell("g") + ods_cell("y"), *rows]
    )
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="data">{body}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped(mimetype=kind, **{"content.xml": content, "META-INF/manifest.xml": "<m/>"})


def ods_cell(value, more=""):
    if isinstance(value, str):
        typed = 'office:value-type="string"'
    else:
        typed = f'office:value-type="float" office:value="{value}"'
    return f"<table:table-cell {typed} {more}><text:p>{value}</text:p></table:table-cell>"
