"""LAT files of a simulated sky survey."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from gammapy_scanclust.simulation.orbit import survey_pointing

MET_START = 239557417.0
TIME_KEYS = {"MJDREFI": 51910, "MJDREFF": 7.428703703703703e-4, "TIMESYS": "TT", "TIMEREF": "LOCAL"}
CHUNK = 500_000


def to_angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = vectors.T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def attitude(time: np.ndarray) -> tuple[np.ndarray, ...]:
    """The Z axis, the X axis and the zenith at seconds since the start; and whether it is on."""
    boresight, zenith, is_on = survey_pointing(time)
    x_axis = np.cross(boresight, zenith)
    return boresight, x_axis / np.linalg.norm(x_axis, axis=1, keepdims=True), zenith, is_on


def write_ft2(path: Path, n_rows: int) -> None:
    """Rows of 30 s, as wide as those of a real file."""
    angles = [f"{a}_{axis}" for axis in ("SCZ", "SCX", "ZENITH") for a in ("RA", "DEC")]
    fields = [("START", ">f8"), ("STOP", ">f8"), ("LIVETIME", ">f8"), ("DATA_QUAL", ">i2")]
    fields += [("LAT_CONFIG", "u1"), *((name, ">f4") for name in angles), ("OTHER", ">f4", 29)]
    header = fits.BinTableHDU(np.zeros(1, fields), name="SC_DATA").header
    header.update(TIME_KEYS, NAXIS2=n_rows)
    fits.PrimaryHDU().writeto(path)
    with path.open("ab") as stream:
        stream.write(header.tostring().encode())
        for done in range(0, n_rows, CHUNK):
            start = 30.0 * np.arange(done, min(done + CHUNK, n_rows))
            rows = np.zeros(start.size, fields)
            *axes, is_on = attitude(start + 15)
            rows["START"], rows["STOP"] = MET_START + start, MET_START + start + 30
            rows["LIVETIME"], rows["DATA_QUAL"], rows["LAT_CONFIG"] = 27.0 * is_on, 1, 1
            for name, values in zip(
                angles, (a for axis in axes for a in to_angles(axis)), strict=True
            ):
                rows[name] = values
            stream.write(rows.tobytes())
        stream.write(bytes(-stream.tell() % 2880))


def write_ft1(path: Path, photons: dict[str, np.ndarray], duration: float, band: tuple) -> None:
    """SOURCE-class photons; ``photons`` has TIME since the start, ENERGY, RA, DEC and BACK."""
    n = photons["TIME"].size
    columns = [fits.Column("TIME", "D", "s", array=MET_START + photons["TIME"])]
    columns += [fits.Column(name, "E", array=photons[name]) for name in ("ENERGY", "RA", "DEC")]
    columns += [fits.Column("ZENITH_ANGLE", "E", array=photons.get("ZENITH_ANGLE", np.zeros(n)))]
    columns += [fits.Column("EVENT_CLASS", "J", array=np.full(n, 128))]
    columns += [fits.Column("EVENT_TYPE", "J", array=1 + photons["BACK"].astype(int))]
    events = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    events.header.update(TIME_KEYS, INSTRUME="LAT", PASS_VER="P8R3")
    events.header.update(DSTYP1="ENERGY", DSVAL1=f"{band[0]}:{band[1]}", NDSKEYS=1)
    edges = [
        fits.Column(k, "D", array=[MET_START + t]) for k, t in (("START", 0), ("STOP", duration))
    ]
    fits.HDUList(
        [fits.PrimaryHDU(), events, fits.BinTableHDU.from_columns(edges, name="GTI")]
    ).writeto(path)
