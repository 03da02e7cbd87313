import gzip
import tracemalloc

import numpy as np
import pytest

from gammapy_scanclust import ScanClustWarning
from gammapy_scanclust.cli.column import read_column
from gammapy_scanclust.instruments.lat.photons import read_photons
from gammapy_scanclust.io.sources import as_sources
from gammapy_scanclust.io.text import encoding as text
from gammapy_scanclust.io.text import lines as textlines
from gammapy_scanclust.io.text.table import read_table
from gammapy_scanclust.selection.catalogs.catalog import as_catalog

VALUES = [1851.25, 2.5, -3.125]
CLEAN = "id,time\n1,1851.25\n2,2.5\n3,-3.125\n"


@pytest.fixture(params=[textlines.BLOCK_SIZE, 1], ids=["whole", "by_line"])
def saved(tmp_path, request, monkeypatch):
    """Saves a file. Where its blocks end must make no difference."""
    monkeypatch.setattr(textlines, "BLOCK_SIZE", request.param)

    def save(content):
        path = tmp_path / "file.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(CLEAN.encode(), mtime=0),
        f"Données du 3 mai\n{CLEAN}".encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "  ").replace(".", ","),
        CLEAN.replace(",", " , ").replace("\n", ",\n"),
        CLEAN.upper().replace("-", "\u2212"),
        f"sep=;\n{CLEAN.replace(',', ';')}",
        f"My events,\nReport 2024\n\n# made by hand\n{CLEAN},\n\n",
        CLEAN.replace("time\n", "time\n,s\n"),
        CLEAN.replace("time", "Time [s]").replace("2,2.5\n", "\n,\n2,2.5\n# note\n"),
        "# id time\n1 1851.25\n2 2.5\n3 -3.125",
        '"id","time"\n"1","1,851.25"\n"2","2.5"\n"3","-3.125"',
        "id;time\n1;1.851,25\n2;2,5\n3;-3,125",
        'id,time,note\n1,1851.25,"two\nlines"\n2,2.5,\n3,-3.125,x',
        CLEAN.replace("time\n", "time\n-,(s)\n").replace(",", ",\u00a0"),
        "1851.25\n0.25D1\n-3.125",
        "Events of 2024\nArrival time\n1851,25\n2,5\n-3,125",
    ],
    ids=str,
)
def test_forms_give_the_clean_result(saved, content):
    assert read_column(saved(content), None).tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time\n1,234\n5,678", "line 2.*ambiguous"),
        ("id;time\n1;1,5\n2;2.5", "mixes decimal commas"),
        ("1,5\n2,5\n", "2 columns with no heading"),
        ("time\n1\nn/a\n3", "line 3.*not a finite number"),
        ("time,id\n1,1\n#DIV/0!,2\n3,3", "line 3.*not a finite number"),
        ("time\nNaN\n2\n3", "line 2.*not a finite number"),
        ("id,time\n1,\n2,3\n3,4", "line 2.*not a finite number"),
        ("time\n1\n2\nTotal", "line 4"),
        ("id,time\n1,2\n2\n3,4\n", "line 3: 1 fields"),
        ("date\n01/02/2024\n03/02/2024", "ISO 8601"),
        ("date\n2024-02-01\n2024-13-01", "line 3.*not a day and time"),
        ("time,TIME\n1,2", "more than one column"),
        ("", "no values"),
        ("time\n", "no values"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x00\x00\x00!\x00b\xeeh\x9d" * 9, "not a text file"),
    ],
    ids=str,
)
def test_what_cannot_be_read_is_named(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_column(saved(content), None)


def test_a_total_is_not_an_event(saved):
    with pytest.warns(ScanClustWarning, match="line 5: the row 'Total'"):
        assert read_column(saved(f"{CLEAN}Total,1850.625\n"), None).tolist() == VALUES


def test_iso_dates(saved):
    path = saved(
        "Date\n2016-12-31\n2016-12-31 23:59:60\n2017-01-01T02:00:00.5+02:00\n2017-01-01T00:00:01Z\n"
    )
    time = read_column(path, None)
    np.testing.assert_allclose((time - time[0]).sec, [0, 86400, 86401.5, 86402], atol=1e-6)


def test_large_files_are_refused_unread(tmp_path):
    with (tmp_path / "huge.txt").open("wb") as stream:
        stream.truncate(text.MAX_BYTES + 1)
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1\n" * 2**20, mtime=0))
    with pytest.raises(ValueError, match="larger than the 128 MiB"):
        text.read_text(tmp_path / "huge.txt")
    with pytest.raises(ValueError, match="larger than the 1 MiB"):
        text.read_text(tmp_path / "bomb.gz", 2**20)


def test_photon_tables_honour_units(saved):
    photons = read_photons(
        saved("Energy (GeV);time;Ra;DEC\n1,5;243216471,7;10,25;-5,5\n"), False
    ).photons
    assert [photons[k][0] for k in ("energy", "time", "ra", "dec")] == [
        1500,
        243216471.7,
        10.25,
        -5.5,
    ]
    with pytest.raises(ValueError, match="no column ENERGY"):
        read_photons(saved("time,ra,dec\n1,2,3\n"), False)


@pytest.mark.parametrize(
    "content",
    [
        "name,ra,dec\n3C 454.3,343.5,16.15\n007,15,-0.5\n",
        "My sources\nSource_Name;RAJ2000;DEJ2000\n3C 454.3;343,5;16,15\n007;15;-0,5\n",
        'NAME RA DEC\n"3C 454.3" 22:54:00 +16:09:00\n007 01:00:00 -00:30:00\n',
        "name,ra,dec\n3C 454.3,22h54m00s,16d09m00s\n007,1h00m00s,-0d30m00s\n",
        "name\tra\tdec\n3C 454.3\t22 54 00\t16 09 00\n007\t01 00 00\t-00 30 00\n",
    ],
)
def test_source_lists(saved, content):
    sources = as_sources(saved(content))
    assert sources.names == ["3C 454.3", "007"]
    np.testing.assert_allclose([*sources.ra, *sources.dec], [343.5, 15, 16.15, -0.5])
    assert sources.ra[as_catalog(sources).index_of("3c454.3")] == pytest.approx(343.5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"name,ra,dec\n\x81 Car,161,-59\n", "save the file as UTF-8"),
        ("name,x,y\na,1,2\n", "needs the columns ra and dec"),
        ("name,ra,dec\na,10,100\n", "out of range"),
        ("name ra dec\nCrab 83 22\nVela 128 -45\nM87 187.7 12.4 0.004\n", "line 4: 4 fields"),
    ],
)
def test_bad_source_lists_are_named(saved, content, message):
    with pytest.raises(ValueError, match=message):
        as_sources(saved(content))


@pytest.mark.parametrize("n_rows", [1, 2, 30, 300])
@pytest.mark.parametrize(
    ("top", "row", "fraction"),
    [
        ("Detector log\nid,time", "{i},{t}", 0),
        ("Run 5, 2024\nMade by Smith; checked\nid,time", "{i},{t}", 0),
        ("Detector log, first night\ntime", "{t},5", 0.5),
        ("Report 2024\nPage 1 of 2\ntime", "{t}", 0),
        ("Observer,Smith\nid,time", "{i},{t}", 0),
        ("Log of 3 May 2024\nid time", "{i} {t},25", 0.25),
        ("id\ttime\tnote", "{i}\t{t}\tone, two; three", 0),
        ("id,time,note", "{i},{t},a;b|c", 0),
        ("| id | time |\n|:--|--:|", "| {i} | {t} |", 0),
        ("name,time", "3C 273,{t}", 0),
        ("# id, time", "{i}, {t}", 0),
        ("time\n(s)", "{t}", 0),
    ],
)
def test_the_length_makes_no_difference(saved, top, row, fraction, n_rows):
    times = 5000 + 7 * np.arange(n_rows)
    rows = [row.format(i=i, t=t) for i, t in enumerate(times)]
    assert read_column(saved("\n".join([top, *rows])), None).tolist() == list(times + fraction)


@pytest.mark.parametrize("place", [0, 700, 1500])
def test_one_number_anywhere_shows_the_decimal_mark(saved, place):
    rows = ["1.234;1"] * 1500
    rows.insert(place, "1.234;0,5")
    assert set(read_column(saved("\n".join(["time;energy", *rows])), None)) == {1234}


@pytest.mark.parametrize(
    ("content", "column", "message", "values"),
    [
        ("Detector log\n1,5\n2,25", None, "one column with decimal commas", [1.5, 2.25]),
        ("1,5\n2,25", "2", "or one with decimal commas", [5, 25]),
        ("Time, s\n1,5\n2,25", None, "read as two columns", [1, 2]),
        ("id,time\n1,5\n#2,6\n3,7", None, "line 3: left out as a comment", [5, 7]),
        ("id,time\n1,5\nSubtotal,5\n3,7", None, "line 3: the row 'Subtotal'", [5, 7]),
        ("Report 2024\n1 5\n3 7", "2", "line 1: taken for a title", [5, 7]),
        ("time\n20180109\n20180201", None, "look like YYYYMMDD", [20180109, 20180201]),
        ("date\n43833.75\n43834.5", None, "serial days", [43833.75, 43834.5]),
        ("Obs Date\n1851.2\n1900", None, "decimal years", [1851.2, 1900]),
        ("DATE\n2454687.5\n2454688", None, "Julian dates", [2454687.5, 2454688]),
        ("date\n1\n2", None, "not calendar dates", [1, 2]),
    ],
)
def test_a_doubt_is_stated(saved, content, column, message, values):
    with pytest.warns(ScanClustWarning, match=message):
        assert read_column(saved(content), column).tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time\nunknown\n1\n2", "line 2.*not a finite number"),
        ("59000.5x\n1\n2", "line 1.*not a finite number"),
        ("time,flag\n1\n2\n3,1\n4\n5", "line 2: 1 fields"),
        ("time\n2020_01\n2020_02", "not a finite number"),
        ('time,note\n1,"a\nb"\nx,c\n2,d', "line 4.*not a finite number"),
        ('<?xml version="1.0"?>\n<VOTABLE>', "is XML"),
    ],
)
def test_a_slip_is_not_taken_for_a_heading_or_a_number(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_column(saved(content), None)


def test_files_joined_end_to_end(saved):
    assert read_column(saved(2 * CLEAN), None).tolist() == 2 * VALUES


def test_windows_1252_is_remarked_on_where_it_matters(saved):
    assert text.read_text(saved("# é\na: 1".encode("cp1252"))) == "# é\na: 1"
    with pytest.warns(ScanClustWarning, match="Windows-1252.*Müller"):
        assert text.read_text(saved("name: Müller".encode("cp1252"))) == "name: Müller"
    with pytest.warns(ScanClustWarning, match="Windows-1252"):
        assert text.read_text(saved("η ".encode() + "é".encode("cp1252"))) == "η é"


@pytest.mark.parametrize("row", ["12", ",".join(["12"] * 500)], ids=["short", "wide"])
def test_memory_is_a_small_multiple_of_the_file(tmp_path, monkeypatch, row):
    monkeypatch.setattr(textlines, "BLOCK_SIZE", 2**12)
    monkeypatch.setattr(text.decode_file, "__defaults__", (2**20,))
    path = tmp_path / "file.csv"
    path.write_text(f"{row}\n" * (2**19 // (len(row) + 1)))
    tracemalloc.start()
    try:
        assert read_table(path).numbers(0).mean() == 12
        assert tracemalloc.get_traced_memory()[1] < 8 * path.stat().st_size
    finally:
        tracemalloc.stop()


def test_an_endless_line_is_refused(saved):
    with pytest.raises(ValueError, match="line 2: more than"):
        read_table(saved("time\n" + "1," * textlines.LONGEST_LINE))


def test_a_guessed_code_page_gets_no_remark_where_no_name_depends_on_it(saved):
    assert as_sources(saved("name,ra,dec,note\nA,1,2,é\n".encode("cp1252"))).names == ["A"]


def test_a_first_row_with_a_slip_is_no_title(saved):
    with pytest.raises(ValueError, match=r"line 1.*not a finite number"):
        read_column(saved("1;x5\n2;6\n3;7\n"), "2")
