import tracemalloc
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from shm_daemon.readers.files import open_record
from shm_daemon.util.errors import InputError

COUNT = 400
SIGNALS = np.round(np.random.default_rng(0).normal(0, 0.2, (2, COUNT)), 4)
START = datetime(2026, 5, 28, 23, 59, 56, tzinfo=UTC)  # The record crosses midnight.
EPOCH = START.timestamp()


def table(header="time_s,a,b", row="{t:.2f},{a},{b}", start=START):
    rows = []
    for i, (a, b) in enumerate(SIGNALS.T):
        d = start + timedelta(milliseconds=20 * i)
        ms = round(d.timestamp() * 1000)
        rows.append(
            row.format(
                i=i,
                t=i / 50,
                a=a,
                b=b,
                d=d,
                f=f"{ms % 1000:03}",
                ms=ms,
                up=20 * i,
                s=ms / 1000,
                days=ms / 864e5 + 25569,
            )
        )
    return "\n".join([header] * bool(header) + rows) + "\n"


def with_line(text, number, line):
    lines = text.split("\n")
    lines[number - 1] = line
    return "\n".join(lines)


def commas(text):
    return text.replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        path = tmp_path / "record.csv"
        path.write_bytes(text.encode(encoding))
        record = open_record(path, **options)
        return record, np.hstack(list(record.chunks()))

    return read


LAYOUTS = {
    "plain": table(),
    "CRLF": table().replace("\n", "\r\n"),
    "CR": table().replace("\n", "\r"),
    "doubled CR": table().replace("\n", "\r\r\n"),
    "semicolons": commas(table("time_s;a;b", "{t:.2f};{a};{b}")),
    "mixed marks": table("time_s;a;b", "{t:.2f}|{a}|{b}").replace("|0.", ";0,").replace("|-0.", ";-0,"),
    "tabs": table("time_s\ta\tb", "{t:.2f}\t{a}\t{b}"),
    "aligned": table("  Time (s)   a   b", "{t:8.2f} {a:9.4f} {b:9.4f}"),
    "spaces and commas": commas(table("t a b", "{t:.2f} {a} {b}")),
    "quoted commas": commas(table('"t","a","b"', '"{t:.2f}","{a}","{b}"')),
    "padded": table("time_s, a, b", "{t:.2f}, {a}, {b}"),
    "trailing separator": table(row="{t:.2f},{a},{b},"),
    "title": "Cable S12, north\nSerial,1234\nRate,50,Hz\n\n" + table(),
    "units row": table("time,a,b\ns,m/s^2,m/s^2"),
    "commented header": table("# logger 7\n# time_s,a,b"),
    "wrapped label": table('"time\n(s)",a,b'),
    "repeated header": table().replace("\n4.00,", "\ntime_s,a,b\n4.00,"),
    "footer": table() + "\nTotal,1.5,2.5\nEnd of data\n",
    "cut last row": table() + "8.0",
    "counter and flag": table("n,time_s,a,valid,b,note", "{i},{t:.2f},{a},1,{b},fine"),
    "a time for each signal": table("time a,a,time b,b", "{t:.2f},{a},{t:.2f},{b}"),
    "sensor id": table("time_s,node,a,b", "{t:.2f},101,{a},{b}"),
    "time last": table("a,b,time_s", "{a},{b},{t:.2f}"),
    "unknown language": table("aika,a,b"),
    "milliseconds": table("Time [ms],a,b", "{up},{a},{b}"),
    "time of day": table("clock,a,b", "{d:%H:%M:%S.%f},{a},{b}"),
    "minutes and seconds": table("clock,a,b", "{d:%M:%S}.{f},{a},{b}"),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts_give_the_same_record(read, text):
    record, samples = read(text)
    assert [name.split()[0] for name in record.channels] == ["a", "b"]
    assert (record.rate_hz, record.start, record.duration_s) == (50, None, pytest.approx(8))
    assert np.array_equal(samples, SIGNALS)


@pytest.mark.parametrize(
    ("encoding", "label"),
    [
        *(
            (encoding, "通道")
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "gbk")
        ),
        ("cp1252", "Süd [m/s²]"),
    ],
)
def test_encodings(read, encoding, label):
    record, samples = read(table(f"time_s,{label},b"), encoding)
    assert record.channels == (label, "b")
    assert np.array_equal(samples, SIGNALS)


@pytest.mark.parametrize(
    ("header", "stamp", "offset"),
    [
        ("time", "{d:%Y-%m-%dT%H:%M:%S.%f}Z", 0),
        ("time", "{d:%Y-%m-%d %H:%M:%S.%f}+02:00", -7200),
        ("time", "{d:%d.%m.%Y %H:%M:%S}.{f}", 0),
        ("time", "{d:%m/%d/%Y %I:%M:%S.%f %p}", 0),
        ("time", "{d:%d-%b-%Y %H:%M:%S}:{f}", 0),
        ("date,time", "{d:%Y/%m/%d},{d:%H:%M:%S.%f}", 0),
        ("time", "{s}", 0),
        ("time", "{ms}", 0),
        ("x", "{ms}000", 0),
        ("time", "{ms}000000", 0),
        ("time", "{days:.10f}", 0),
    ],
)
def test_dates_and_epochs(read, header, stamp, offset):
    record, samples = read(table(f"{header},a,b", stamp + ",{a},{b}"))
    assert record.rate_hz == pytest.approx(50, rel=1e-6)
    assert record.start == pytest.approx(EPOCH + offset, abs=1e-4)
    assert np.array_equal(samples, SIGNALS)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_day_and_month_are_settled_by_midnight_or_left_open(read, form):
    row = f"{{d:{form} %H:%M:%S.%f}},{{a}},{{b}}"
    night = START.replace(month=2, day=3)
    assert read(table(row=row, start=night))[0].start == night.timestamp()
    assert read(table(row=row, start=night.replace(hour=12)))[0].start is None


@pytest.mark.parametrize(
    ("header", "row"),
    [("", "{a} {b}"), ("", "{a},{b}"), ("a;b", "{a};{b}"), (",a,b", "{i},{a},{b}"), ("time,a,b", "{up},{a},{b}")],
)
def test_a_file_that_does_not_tell_its_rate_needs_it_given(read, header, row):
    with pytest.raises(InputError, match="--rate"):
        read(table(header, row))
    record, samples = read(table(header, row), rate_hz=50)
    assert record.rate_hz == 50
    assert np.array_equal(samples, SIGNALS)


def test_a_counter_shows_lost_rows(read):
    samples = read(with_line(table("n,a,b", "{i},{a},{b}"), 102, ""), rate_hz=50)[1]
    assert np.flatnonzero(np.isnan(samples[0])).tolist() == [100]


def test_a_lone_column_keeps_decimal_commas_and_empty_lines(read):
    samples = read(with_line(commas(table("", "{a}")), 101, "") + "\n\n", rate_hz=50)[1]
    assert np.array_equal(samples[0], np.where(np.arange(COUNT) == 100, np.nan, SIGNALS[0]), equal_nan=True)


def test_whole_numbers_around_a_comma_need_a_header(read):
    rows = "".join(f"{a},{b}\n" for a, b in np.random.default_rng(1).integers(100, 900, (COUNT, 2)))
    with pytest.raises(InputError, match="decimal comma or two whole numbers"):
        read(rows, rate_hz=50)
    assert read("x,y\n" + rows, rate_hz=50)[1].shape == (2, COUNT)
    assert read("x\n" + rows, rate_hz=50)[1].shape == (1, COUNT)


@pytest.mark.parametrize("cell", ["", "NaN", '"NAN"', "n/a", "#N/A", "inf", "1e999", " "])
def test_lost_samples(read, cell):
    samples = read(with_line(table(), 2, f"0.00,{cell},0.5"))[1]
    assert np.argwhere(np.isnan(samples)).tolist() == [[0, 0]]


def test_a_row_with_no_time_is_lost(read):
    record, samples = read(with_line(table(), 102, ",0.1,0.2"))
    assert np.flatnonzero(np.isnan(samples[0])).tolist() == [100]
    assert "no time: 1" in record.notes[0]


def test_accelerations_come_in_metres_per_second_squared(read):
    assert np.allclose(read(table("t,a [g],b (gal)"))[1], SIGNALS * [[9.80665], [0.01]])


def test_columns_by_name_without_unit_or_by_number(read):
    text = table("t,ACC01_z [m/s2],b")
    assert read(text, columns=["acc01_z"])[0].channels == ("ACC01_z [m/s2]",)
    assert np.array_equal(read(text, columns=["3", "ACC01_z"])[1], SIGNALS[::-1])


def test_a_signal_follows_its_own_column_of_times(read):
    text = table("time a [s],a,time b [ms],b", "{t},{a},{i}0,{b}")
    assert [read(text, columns=[name])[0].rate_hz for name in "ab"] == [50, 100]


def test_an_empty_column_is_left_out_and_named(read):
    record, _ = read(table("t,a,dead,b", "{t},{a},,{b}"))
    assert record.channels == ("a", "b")
    assert "'dead'" in record.notes[0]


def test_the_given_rate_corrects_a_clock_or_replaces_broken_times(read):
    assert read(table(), rate_hz=50.2)[0].rate_hz == 50.2
    record, samples = read(with_line(table(), 202, "0.00,{},{}".format(*SIGNALS[:, 200])), rate_hz=50)
    assert np.array_equal(samples, SIGNALS)
    assert "line 202" in record.notes[0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("time,a\n", {}, "no rows of numbers"),
        ("AB\3\4\0\0\0\x08\1\2\3\4\5\6\7", {}, "binary"),
        ("1.0," * 50_000, {}, ":1: the line is too long"),
        (with_line(table(), 2, "0.00,ERR,0.1"), {}, ":2: in 'a', 'ERR' is not a number.*--columns"),
        (with_line(table(), 102, "2.00,0.1,0.2,0.3"), {}, ":102: the row has 4 cells"),
        (with_line(table("t a b", "{t} {a} {b}"), 102, "2.00 0.1"), {}, ":102: the row has 2 cells"),
        (with_line(table(), 102, "1e6,0.1,0.2"), {}, ":103: the time goes back.*--rate"),
        (with_line(table(), 102, "1e15,0.1,0.2"), {}, ":102: the time jumps.*--rate"),
        (table() + "1780000000,0.1,0.2\n", {}, ":402: the time jumps"),
        (with_line(table("a,b", "{a},{b}"), 102, "#DIV/0!,0.1"), {"rate_hz": 50}, ":102: in 'a', '#DIV/0!'"),
        (commas(table()), {}, "both separator and decimal mark"),
        ("t;a\n" + "".join(f"{i / 50};{990 + i * 7 % 20:,}\n" for i in range(99)), {}, "thousands"),
        (table(row="{t} s,{a},{b}"), {}, "'0.0 s', which is not a known form of time"),
        (table("time a,a,time b,b", "{t},{a},{up},{b}"), {}, "own column of times.*--columns"),
        (table("t,sensor,value", "{t},A,{a}\n{t},B,{b}"), {}, "2 sensors in turn"),
        (table("t,node id,value", "{t},11,{a}\n{t},12,{b}"), {}, "2 sensors in turn"),
        (table("time_ms,a,b", "{s},{a},{b}"), {}, "gives 50000 Hz, but .* Unix times at 50 Hz; settle it with --rate"),
        (table(), {"rate_hz": 100}, "sampled at 50 Hz, not 100 Hz"),
        (table(), {"rate_hz": float("nan")}, "--rate must be"),
        (table("t,north,b"), {"columns": ["nort"]}, "did you mean 'north'"),
        (table("t,a,a"), {"columns": ["a"]}, "several columns"),
        (table(), {"columns": ["a", "2"]}, "twice"),
        (table(), {"columns": ["time_s"]}, "holds times"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        open_record(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        open_record(tmp_path)


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("shm_daemon.readers.files.delimited.CHUNK_SAMPLES", 2048)
    peaks = []
    for rows in (20_000, 60_000):
        path = tmp_path / f"{rows}.csv"
        path.write_text("t,a\n" + "".join(f"{i / 50},{i * 7 % 11}.5\n" for i in range(rows)))
        record = open_record(path)
        tracemalloc.start()
        assert sum(chunk.shape[1] for chunk in record.chunks()) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize(
    "name",
    [
        "campbell-toa5.dat",
        "excel-chinese-utf16.txt",
        "excel-german.csv",
        "no-header.txt",
        "rows-dropped.csv",
        "sensorconnect.csv",
    ],
)
def test_exports_hold_the_clean_record(records, name):
    clean = np.genfromtxt(records / "exports/clean.csv", delimiter=",", skip_header=1)[:, 1:].T
    record = open_record(records / "exports" / name, 50 if name == "no-header.txt" else None)
    samples = np.hstack(list(record.chunks()))
    assert record.rate_hz == 50
    assert np.isnan(samples).mean() < 0.05
    assert np.nanmax(np.abs(samples - clean)) < 1e-5


@pytest.mark.parametrize(
    ("name", "given", "rate", "shape"),
    [
        ("measured/girder-bridge.csv", None, 100, (4, 30000)),
        ("measured/slab-phone.csv", None, 425.08, (3, 25291)),
        ("third-party/tendon.txt", 500, 500, (8, 10001)),
    ],
)
def test_real_records(records, name, given, rate, shape):
    record = open_record(records / name, given)
    samples = np.hstack(list(record.chunks()))
    assert record.rate_hz == pytest.approx(rate, rel=1e-4)
    assert samples.shape == shape
    assert np.isfinite(samples).all()
