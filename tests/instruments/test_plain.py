import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from gammapy_scanclust import EventData, ScanClustWarning
from gammapy_scanclust import UnbinnedLightCurveEstimator as Estimator
from tests.helpers import POSITION, flaring_times, seconds, since_grb

EVERYTHING = Estimator(None)


def write(path, time, gti, **header):
    hdus = [
        fits.PrimaryHDU(),
        fits.BinTableHDU.from_columns([fits.Column("TIME", "D", array=time)], name="EVENTS"),
    ]
    hdus[1].header.update(header)
    if gti is not None:
        columns = [
            fits.Column(name, "D", array=[edge])
            for name, edge in zip(("START", "STOP"), gti, strict=True)
        ]
        hdus.append(fits.BinTableHDU.from_columns(columns, name="GTI"))
    fits.HDUList(hdus).writeto(path)
    return path


@pytest.mark.parametrize(
    ("header", "zero", "unit"),
    [
        ({"MJDREFI": 58000, "MJDREFF": 0.0}, 0, 1),
        ({"MJDREF": 57999.5}, -43200, 1),
        ({"MJDREF": 58000.0, "TIMEZERO": 250.0}, 250, 1),
        ({"MJDREF": 58000.0, "TIMEUNIT": "d", "TIMEZERO": 0.5}, 43200, 86400),
        ({"MJDREF": 58000.0, "TIMESYS": "UTC"}, 69.184, 1),
    ],
)
def test_time_keywords_are_honoured(tmp_path, header, zero, unit):
    time = flaring_times()
    path = write(
        tmp_path / "events.fits",
        (time - zero) / unit,
        (np.array([0, 1000]) - zero) / unit,
        **header,
    )
    tree = EVERYTHING.run(EventData.read(path))
    np.testing.assert_allclose(seconds(tree.events()["time"]), time, atol=1e-5)
    assert tree.table["rate"][0] == pytest.approx(0.36) and len(tree.peaks) == 1


def test_timedel_is_the_tick(tmp_path):
    path = write(
        tmp_path / "events.fits",
        [10, 400, 400, 900],
        (0, 1000),
        MJDREF=58000.0,
        TIMEDEL=10.0,
        TIMEPIXR=0.0,
    )
    tree = EVERYTHING.run(EventData.read(path))
    assert tree.meta["tick"] == 10 and seconds(tree.events()["time"][0]) == pytest.approx(15)
    assert EVERYTHING.run(EventData.read(path, resolution=1 * u.min)).meta["tick"] == 60


def test_what_is_missing_is_said(tmp_path):
    with pytest.raises(ValueError, match="no MJDREF"):
        EventData.read(write(tmp_path / "a.fits", [1], (0, 2)))
    with pytest.warns(ScanClustWarning, match="no GTI"):
        data = EventData.read(
            write(tmp_path / "b.fits", [1], None, MJDREF=58000.0, TSTART=0, TSTOP=2)
        )
    with pytest.raises(ValueError, match="no PSF"):
        Estimator(POSITION).run(data)
    with pytest.raises(ValueError, match="no energies"):
        Estimator(None, [1, 2] * u.keV).run(data)


def test_grb_080916c_in_lle(data):
    (peak,) = EVERYTHING.run(
        EventData.read(data / "lat/grb080916c/gll_lle_bn080916009_v10.fit")
    ).peaks
    assert 3 < since_grb(peak["time_min"]) < since_grb(peak["time_max"]) < 8


def test_gbm_has_its_real_peak_and_none_of_ties(data):
    gbm = EventData.read(data / "generic/glg_tte_n3_bn080916009_v01.fit.gz")
    tree = EVERYTHING.run(gbm)
    main = tree.peaks[np.argmax(tree.peaks["rate"])]
    assert 0 < since_grb(main["time_min"]) < 1.5 and 3 < since_grb(main["time_max"]) < 8
    assert tree.peaks["counts"].min() > 100 and tree.meta["tick"] == pytest.approx(2e-6, rel=0.02)
    hard = Estimator(None, [50, 300] * u.keV).run(gbm)
    assert hard.events()["energy"].min() >= 0.05 and hard.events()["energy"].max() <= 0.3
