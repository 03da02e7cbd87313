import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Column, MaskedColumn

from gammapy_scanclust.io import fits_tables
from gammapy_scanclust.io.fits_tables import Described


@pytest.mark.parametrize("rows", [0, 1, 1000])
@pytest.mark.parametrize("other", [np.int16, np.uint16, str, MaskedColumn])
def test_the_bytes_are_those_that_astropy_writes(rows, other):
    numbers = np.arange(rows)
    columns = {
        "id": Described(numbers, None, "A number"),
        "flag": Described(numbers % 3 == 0),
        "flux": Described(Column(numbers / 7, unit="cm-2 s-1"), u.Unit("cm-2 s-1"), ""),
        "time": Described(numbers.astype(np.float32), u.day),
        "other": Described(
            other(numbers, mask=numbers == 0) if other is MaskedColumn else numbers.astype(other)
        ),
    }
    arguments = "NAME", columns, (("TIMESYS", "TT"),)
    assert fits_tables.table_bytes(*arguments) == fits_tables._by_astropy(*arguments)


@pytest.mark.parametrize("size", [1, 2880, 5000])
def test_an_image_has_the_bytes_that_astropy_writes(size):
    data = np.arange(size).astype(np.uint8)
    expected = fits_tables._hdu_bytes(fits.ImageHDU(data, name="RECORD"))
    assert fits_tables.image_bytes("RECORD", data.tobytes()) == expected
