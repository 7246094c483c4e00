"""Which rows and cells of an export make the raw table."""

from contextlib import ExitStack
from datetime import datetime, timedelta

import openpyxl
import pandas as pd
import pytest

from stitchrl import InputError
from stitchrl.data.files import grid, stream, text
from stitchrl.data.files.detect import open_table
from stitchrl.data.tables.table import Hints


def samples(count):
    times = (datetime(2025, 3, 4, 8) + timedelta(minutes=i) for i in range(count))
    return [[str(time), str(round(20 + i * 37 % 400 / 100, 2)), str(i * 29 % 90 + 10)] for i, time in enumerate(times)]


def lines(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


NAMES, ROWS = ["time", "temp", "heat"], samples(60)
HEADER, BODY = lines([NAMES]), lines(ROWS)
UNTIMED = [row[1:] for row in ROWS]
COUNTED = [[str(i), *row] for i, row in enumerate(UNTIMED)]


@pytest.fixture
def read(tmp_path):
    def read(content, words=""):
        (tmp_path / "log.csv").write_bytes(content.encode())
        return open_table(tmp_path / "log.csv", Hints(words), ExitStack())

    return read


def cells(table):
    columns = [column.to_pylist() for column in table.load([], table.names).labels.values()]
    rows = [[cell or "" for cell in row] for row in zip(*columns, strict=True)]
    head = table.head(table.names[0])
    assert head == [row[0] for row in rows[: len(head)]]
    return rows


FOOTERS = [
    "Minimum,20.0,0\nMaximum,24.1,100\nTotal,1343.08,2939\n",
    "\nEnd of report",
    "60 rows exported\n",
    "\n,1343.08,2939\n",
    ",Average,55\n",
    ",22.1,55,Average\n",
    "Average\n,22.1,55\n",
    "Keskiarvo,22.1,55\nExported by Ann, on 2025-03-04, shift 2, line 4\n",
    "count,60,60\nmean,22.1,55\n25%,21,30\n" + ",,\n" * 500,
    "\nStatistic,temp,heat\nMax,24,100\n",
]


@pytest.mark.parametrize("footer", FOOTERS)
@pytest.mark.parametrize("rows", [ROWS, COUNTED, ROWS[:4], samples(248), samples(600)], ids=len)
def test_footers(read, rows, footer):
    table = read(HEADER + lines(rows) + footer)
    assert cells(table) == rows
    assert (table.restarts, table.warnings, len(table.notes)) == ([], [], 1)


@pytest.mark.parametrize("footer", ["Total,2939\n", "1343.08,Sum\n", "1343,2939,Total\n", "\nMean\n22,55\n", "End"])
def test_footers_without_a_clock(read, footer):
    assert cells(read("temp,heat\n" + lines(UNTIMED) + footer)) == UNTIMED


def test_words_of_a_footer_may_be_data(read):
    for rows in (
        [[*row, "Max" if i > 56 else "Auto"] for i, row in enumerate(UNTIMED)],
        [[tag, row[0], row[1]] for row in ROWS for tag in ("Flow", "Total")],
        [[tag, row[0], row[1]] for row in COUNTED for tag in ("Flow", "Total")],
    ):
        assert cells(read("a,b,c\n" + lines(rows))) == rows


@pytest.mark.parametrize("rows", [ROWS, COUNTED])
@pytest.mark.parametrize("words", ["", "temp heat"])
def test_limit_rows(read, rows, words):
    table = read(
        HEADER + "Description,Room,Heater\nUnit,°C,%\nHi limit,30,100\nLow,0,0\nSpan,30,100\n" + lines(rows), words
    )
    assert (table.names, cells(table), len(table.notes)) == (NAMES, rows, 5)


@pytest.mark.parametrize(
    ("header", "words", "names"),
    [
        ("time,TI1,HC1\n,Room air,Heater\n,°C,%\n", "", ["time", "TI1", "HC1"]),
        ("time,TI1,HC1\n,Room air,Heater\n,°C,%\n", "room air hc1 time", ["time", "Room air", "HC1"]),
        (",TIC,TIC\n,PV,OP\ntime,,\n", "", ["time", "TIC.PV", "TIC.OP"]),
        (",TIC,TIC\n,PV,OP\ntime,,\n", "pv op", ["time", "PV", "OP"]),
        (",TIC,\ntime,PV,OP\n", "tic.pv tic_op", ["time", "TIC.PV", "TIC_OP"]),
        ("tag,temp,heat\nfield,value,value\ntime,,\n", "temp heat", NAMES),
        ("time,4001,4002\n", "", ["time", "4001", "4002"]),
        ("time,1,2\n,°C,%\n", "", ["time", "1", "2"]),
        ("Serial,12345,678\ntime,temp,heat\n", "", NAMES),
    ],
)
def test_stacked_and_numeric_headers(read, header, words, names):
    table = read(header + BODY, words)
    assert (table.names, cells(table)) == (names, ROWS)


@pytest.mark.parametrize(("first", "words"), [("4001,4002", ""), ("21,22", "21 22"), ("temp,4002", "")])
def test_numeric_tags_without_a_clock(read, first, words):
    table = read(f"{first}\n{lines(UNTIMED)}", words)
    assert (table.names, cells(table)) == (first.split(","), UNTIMED)


@pytest.mark.parametrize(("first", "words"), [("21,22", ""), ("0,1", "0 1"), ("21,22", "0 1 (c0-21)**2 + 22")])
def test_a_first_sample_is_no_header(read, first, words):
    assert cells(read(f"{first}\n{lines(UNTIMED)}", words)) == [first.split(","), *UNTIMED]


@pytest.mark.parametrize("rows", [ROWS, COUNTED])
@pytest.mark.parametrize(
    "header", [HEADER, "# " + HEADER, "time,4001,4002\n", f"Rig 3\nRate,60\n\n{HEADER}s,°C,%\nMax,30,100\n"]
)
def test_repeated_headers(read, rows, header):
    table = read(header + lines(rows[:30]) + header.replace("Rig 3", "Rig 4") + lines(rows[30:]))
    assert (cells(table), table.restarts) == (rows, [30])
    notes = list(table.notes)
    assert (cells(table), table.restarts, table.notes) == (rows, [30], notes)


def test_a_header_that_changes_is_refused(read):
    with pytest.raises(InputError, match="line 62 starts a table with other columns"):
        cells(read(HEADER + BODY + "time,heat,temp\n" + BODY))


@pytest.mark.parametrize("size", range(2000, 2100, 9))
@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("is_timed", [True, False])
def test_no_block_boundary_changes_the_table(read, monkeypatch, size, delimiter, is_timed):
    for module in (stream, text):
        monkeypatch.setattr(module, "BLOCK", size)
    rows = [row if is_timed else [str(i), *row[1:]] for i, row in enumerate(samples(1500))]
    header = lines([["Logger", "7"], NAMES, ["s", "°C", "%"], ["Max", "30", "100"]], delimiter)
    parts = [header + lines(rows[start : start + 300], delimiter) + "\n" for start in range(0, 1500, 300)]
    content = lines([["Total", "1", "2"]], delimiter).join([*parts, ""])
    table = read(content)
    assert (cells(table), table.restarts) == (rows, [300, 600, 900, 1200])
    assert table.load(["temp"], []).numbers["temp"].tolist() == [float(row[1]) for row in rows]
    numbers = [content.splitlines().index(delimiter.join(rows[row])) + 1 for row in (0, 299, 300, 777, 1499)]
    assert read(content).places([0, 299, 300, 777, 1499]) == [f"line {number}" for number in numbers]


def test_totals_among_the_samples(read):
    rows = samples(900)
    table = read(HEADER + lines(rows[:400]) + "Subtotal,1,2\n,Mean,2\n" + lines(rows[400:]))
    assert (cells(table), table.restarts) == (rows, [])
    assert "lines 402, 403" in table.notes[0]


def test_places_count_blank_lines(read):
    table = read((HEADER + lines(samples(900))).replace("\n", "\r\n\r\n,,\r\n"))
    assert table.places([899, 0, 400]) == ["line 2701", "line 4", "line 1204"]


@pytest.mark.parametrize(
    ("form", "last", "is_kept", "is_warned"),
    [
        ("{}", "2", False, True),
        ("{}", "23.", False, True),
        ("{}", "", False, True),
        ("{}", "23.5", True, False),
        ("{}", "Bad", True, False),
        ("{:.3f}", "23.03", False, True),
        ("{:.3f}", "99.030", True, False),
        ("{:.2e}", "2.30e+0", False, True),
        ("{} °C", "23.03", False, True),
        ('"{}"', '"23.0', False, True),
        ("{:.0f}", "25", True, False),
        ("{:.0f}", "2", True, True),
        ("Closed", "Clo", False, True),
        ("Closed", "Open", True, False),
    ],
)
@pytest.mark.parametrize("padding", ["", "\0" * 300])
def test_a_last_line_without_its_newline(read, form, last, is_kept, is_warned, padding):
    rows = [[time, heat, form.format(float(temp))] for time, temp, heat in ROWS]
    table = read("time,heat,temp\n" + lines(rows) + f"2025-03-04 09:00:00,59,{last}{padding}")
    assert len(cells(table)) == 60 + is_kept
    assert ["line 62" in warning for warning in table.warnings] == [True] * is_warned


@pytest.mark.parametrize("last", ["2025-0", "2025-03-04 09:00:00,2"])
def test_a_last_line_that_lacks_cells(read, last):
    table = read(HEADER + BODY + last)
    assert (cells(table), len(table.warnings)) == (ROWS, 1)


@pytest.mark.parametrize("count", [1, 200, 3 << 20])
def test_trailing_nuls(read, count):
    table = read(HEADER + BODY + "\0" * count)
    assert (cells(table), table.warnings, table.restarts) == (ROWS, [], [])
    assert "NUL" in table.notes[0]


@pytest.mark.parametrize(
    ("before", "after"), [("2025-03-04 08:09:30,21.5,6", ""), ("2025-03-04 08:09:30,2", "\n"), ("", "1.5,63\n")]
)
@pytest.mark.parametrize("at", [10, 500])
def test_nuls_in_mid_line(read, before, after, at):
    rows = samples(900)
    table = read(HEADER + lines(rows[:at]) + before + "\0" * 64 + after + lines(rows[at:]))
    assert (cells(table), table.restarts) == (rows, [at])
    assert f"line {at + 2}" in table.warnings[0]


def test_nuls_leave_no_shorter_number(read):
    assert cells(read("temp,heat\n" + lines(UNTIMED[:9]) + "\0" * 9 + "1.5,63\n" + lines(UNTIMED[9:]))) == UNTIMED


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
@pytest.mark.parametrize("label", ['"{}"', "run{}"])
@pytest.mark.parametrize("first", [0, 1])
def test_row_names(read, delimiter, label, first):
    rows = [[label.format(i), *row[first:]] for i, row in enumerate(ROWS, 1)]
    table = read(lines([NAMES[first:], *rows], delimiter))
    assert (table.names[1:], [row[1:] for row in cells(table)]) == (NAMES[first:], [row[first:] for row in ROWS])


@pytest.mark.parametrize("rows", [ROWS, COUNTED])
def test_a_header_short_at_its_end_is_refused(read, rows):
    with pytest.raises(InputError, match="Name every column"):
        read("time,temp\n" + lines(rows))


@pytest.mark.parametrize(
    "form",
    [
        "temp:{1},heat:{2}",
        "temp={1} heat={2}",
        "temp: {1}\theat: {2}",
        "temp = {1}; heat = {2};",
        "temp:{1}\nheat:{2}",
        "{0} -> temp:{1}, heat:{2}",
        "[{0}] temp: {1} heat: {2}",
        "time={0},temp={1},heat={2}",
    ],
)
def test_labelled_lines(read, form):
    first = 0 if "{0}" in form else 1
    table = read("Booting\nversion: 3\n" + "".join(form.format(*row) + "\n" for row in ROWS))
    assert (table.names, cells(table)) == (NAMES[first:], [row[first:] for row in ROWS])


def test_damaged_labelled_lines(read):
    printed = [f"temp:{temp},heat:{heat}\n" for temp, heat in UNTIMED]
    table = read("".join([*printed[:9], "temp:2temp:21.5,heat:63\n", *printed[9:], "temp:21.5"]))
    assert (cells(table), table.restarts, len(table.warnings)) == (UNTIMED, [9], 2)


def test_a_stamp_among_spaces(read):
    assert cells(read(lines([NAMES, *ROWS], " "))) == ROWS
    assert cells(read(lines([["date", *NAMES], *ROWS], " "))) == [[*row[0].split(), *row[1:]] for row in ROWS]


DISGUISES = {
    "units": lambda i, temp, heat: [f"{temp} °C", f"{heat}%"],
    "states": lambda i, temp, heat: [temp, "Open" if i % 3 else "Closed"],
    "status words first": lambda i, temp, heat: ["I/O Timeout", "Bad Input"] if i < 4 else [temp, heat],
    "a dead sensor": lambda i, temp, heat: ["Comm Fail" if i > 2 else temp, heat],
    "on change": lambda i, temp, heat: [temp if i % 25 == 0 else "", heat if i % 40 == 1 else ""],
}


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("first", [0, 1])
def test_cells_that_are_no_plain_numbers(read, disguise, delimiter, first):
    mark = "," if delimiter == ";" else "."
    rows = [[row[0], *DISGUISES[disguise](i, row[1].replace(".", mark), row[2])][first:] for i, row in enumerate(ROWS)]
    table = read(lines([NAMES[first:], *rows], delimiter))
    assert (table.names, cells(table)) == (NAMES[first:], [row for row in rows if any(row)])


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("value", ["21.5", "Open"])
def test_long_tables(read, delimiter, value):
    rows = [[f"Line 1 Tank 2 Zone {zone} level", row[0], value, "Good"] for row in ROWS for zone in (1, 2)]
    table = read(lines([["tag", "time", "value", "quality"], *rows], delimiter))
    assert (table.names, cells(table)) == (["tag", "time", "value", "quality"], rows)


def test_a_sheet_has_the_same_rules(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "BLOCK_ROWS", 50)
    book, rows, header = openpyxl.Workbook(), samples(400), [["Rig 3"], NAMES, ["Max", 30, 100]]
    for row in [*header, *rows[:50], *header, *rows[50:], [], ["Total", 1, 2]]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    table = open_table(tmp_path / "log.xlsx", Hints(), ExitStack())
    assert (cells(table), table.restarts, table.places([50])) == (rows, [50], ["row 57"])


def test_two_levels_of_names_from_pandas(tmp_path):
    columns = pd.MultiIndex.from_product([["TIC", "FIC"], ["PV", "OP"]])
    frame = pd.DataFrame([row[1:] * 2 for row in ROWS], pd.Index([row[0] for row in ROWS], name="time"), columns)
    for path, write in ((tmp_path / "log.csv", frame.to_csv), (tmp_path / "log.xlsx", frame.to_excel)):
        write(path)
        table = open_table(path, Hints(), ExitStack())
        assert table.names == ["time", "TIC.PV", "TIC.OP", "FIC.PV", "FIC.OP"]
        assert cells(table) == [row + row[1:] for row in ROWS]
