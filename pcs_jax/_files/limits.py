"""The sizes beyond which a file is refused. docs/command-line.md states them."""

# Real tables shrink to a third or a thirtieth. Only one that passes both limits is refused.
EXPANDED_BYTES = 2**29
EXPANSION = 200
# One archive or compression inside another.
NESTING = 3
# A field, and a line of text.
CHARACTERS = 2**24
# Excel's own grid.
SHEET_ROWS, SHEET_COLUMNS = 2**20, 2**14
# Parts of a workbook that are held in memory: its text, and a sheet of .xlsb or .ods.
WORKBOOK_BYTES = 2**30
SHEET_CELLS = 5 * 10**7
# The cells that a sheet of .xlsb may span, beyond one for each of its bytes.
EMPTY_CELLS = 10**7


def check_expansion(expanded: int, packed: int) -> None:
    """Refuse compressed data that hold far more than any real table of their size."""
    if expanded > max(EXPANDED_BYTES, EXPANSION * packed):
        raise ValueError(
            f"the file expands to over {EXPANDED_BYTES >> 20} MiB and over {EXPANSION} times its "
            "size, which is the limit; if that is right, decompress it first or through a pipe"
        )


def check_workbook(size: int) -> None:
    """Refuse a workbook that is too large to hold in memory."""
    if size > WORKBOOK_BYTES:
        raise ValueError(
            f"the workbook holds over the limit of {WORKBOOK_BYTES >> 20:,} MiB; "
            "save the sheet as CSV or .xlsx"
        )


def too_long(place: str) -> ValueError:
    """The error for a line or a field that is over the limit."""
    return ValueError(f"{place} is longer than the limit of {CHARACTERS:,} characters")
