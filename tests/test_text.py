import gzip

import numpy as np
import pytest

from gammapy_scanclust import ScanClustWarning, text
from gammapy_scanclust.cli.column import read_column
from gammapy_scanclust.instruments.lat.photons import read_photons
from gammapy_scanclust.sources import as_sources

VALUES = [1851.25, 2.5, -3.125]
CLEAN = "id,time\n1,1851.25\n2,2.5\n3,-3.125\n"


@pytest.fixture
def saved(tmp_path):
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
        gzip.compress(CLEAN.encode()),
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
        ("date\n2024-02-01\n2024-13-01", "line 3.*not an ISO date"),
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
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1\n" * 2**20))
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
    assert sources.position_of("3c454.3").ra == pytest.approx(343.5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,ra,dec\nη Car,161,-59\n".encode("cp1253"), "save the file as UTF-8"),
        ("name,x,y\na,1,2\n", "needs the columns ra and dec"),
        ("name,ra,dec\na,10,100\n", "out of range"),
        ("name ra dec\nCrab 83 22\nVela 128 -45\n3C 273 187 2\nM87 187 12\n", "line 4: 4 fields"),
    ],
)
def test_bad_source_lists_are_named(saved, content, message):
    with pytest.raises(ValueError, match=message):
        as_sources(saved(content))
