"""Seeded damage to files must end in a table or a clear error."""

import gzip
import random

import pytest
from made_files import CLEAN, EUROPEAN, Reader, edited, xlsx, zipped

from pcs_jax._files import decoding, delimited

PIECES = [
    *',,,;\t|""\n\n\r .-+%$€()e\0\ufeff\x1a\x1c\xa0\x85é',
    *("", '""', "NA", "inf", "yes", "g", "y", "g,y\n", "1,234", "1e999", "Total", "note", "٣"),
]
SEEDS = [(0, 200), pytest.param(1, 1500, marks=pytest.mark.slow)]


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path / "data")


def damaged(text, pieces, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(text) + 1)
        text = text[:start] + rng.choice(pieces) + text[start + rng.choice([0, 0, 1, 4]) :]
    return text


def outcome(read, content):
    try:
        frame = read(content)
    except ValueError as error:
        # A subclass, such as UnicodeError, is one that no code of ours worded.
        assert type(error) is ValueError and 0 < len(str(error)) < 1000, content
        return str(error)
    return repr(frame.rows()), sorted(read.request.remarks)


@pytest.mark.parametrize(("seed", "count"), SEEDS)
def test_the_fast_way_through_text_agrees_with_the_csv_module(read, monkeypatch, seed, count):
    rng, tables = random.Random(seed), 0
    wide = 'id,y,g,note\n1,2,"a, b",x\n2,3,c,"say ""hi"""\n"3",4.5,"c",\n4,,d,""\n5,6,,z\n'
    for _ in range(count):
        text = damaged(rng.choice([CLEAN, EUROPEAN, wide, wide.replace(",", "\t")]), PIECES, rng)
        content = text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")
        monkeypatch.setattr(decoding, "BLOCK_BYTES", rng.choice([16, 2**22]))
        monkeypatch.setattr(delimited, "HEADER_SEARCH_ROWS", rng.choice([2, 200]))
        fast = outcome(read, content)
        with monkeypatch.context() as patch:
            patch.setattr(delimited._Body, "_read_regular", lambda *_: None)
            patch.setattr(delimited.Header, "is_plainly_data", lambda *_: False)
            assert outcome(read, content) == fast, content
        tables += not isinstance(fast, str)
    assert 0.2 < tables / count < 0.8


@pytest.mark.parametrize(("seed", "count"), SEEDS)
def test_damaged_sheets_and_archives(read, seed, count):
    rng = random.Random(seed)
    book = xlsx([("a", 1.5), (None, True), (45352, "2,5")], {"A4": "yyyy-mm-dd"}, ["A2:A3"])
    markup = [*'<>"/-019AZe.', "", "nan", "1e999", "</c>", "<row>", "<v>", "<f/>", ' t="s"', "&#0;"]
    packed = [book, gzip.compress(CLEAN.encode(), mtime=0), zipped(a=CLEAN)]
    noise = [bytes([byte]) for byte in range(256)]

    def change(xml):
        start = xml.index("<sheetData")
        return xml[:start] + damaged(xml[start:], markup, rng)

    results = [outcome(read, edited(book, change)) for _ in range(count)]
    results += [outcome(read, damaged(rng.choice(packed), noise, rng)) for _ in range(count)]
    assert {type(result) for result in results} == {str, tuple}
