"""
A gamma-ray burst: GRB 080916C
==============================

The search has no time scale of its own, so the settings that find a flare of days also find a
pulse of seconds. We search one burst in two lists of Fermi-LAT events.
"""

# %%
# Photons above 100 MeV
# ---------------------
# These photons come as a text table, which states neither their cuts nor their good time. The
# reader warns of what it must assume. We silence the warnings here, because the :term:`tree`
# repeats them as notes.

import os
import warnings
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
from astropy.coordinates import SkyCoord
from astropy.time import Time

from gammapy_scanclust import LATData, ScanClustWarning, UnbinnedLightCurveEstimator

folder = Path(os.environ["SCANCLUST_DATA"], "lat")
trigger = Time("2008-09-16T00:12:45.613", scale="utc")
estimator = UnbinnedLightCurveEstimator(SkyCoord(119.85, -56.64, unit="deg"))

with warnings.catch_warnings(action="ignore", category=ScanClustWarning):
    data = LATData.read(
        folder / "grb080916c/GRB080916C_PH00.csv",
        spacecraft=folder / "grb080916c/gll_pt_bn080916009_v10.fit",
        caldb=folder / "caldb",
    )
    tree = estimator.run(data, time_range=trigger + [-300, 1400] * u.s)
print(tree)

# %%
# The burst fades over minutes, so the :term:`clusters <cluster>` around the :term:`peak` form a
# stack whose lower steps reach ever later.

ax = tree.plot(time_zero=trigger, log=True, light_curve=True)
ax.set(xscale="log", xlim=(1, 1400), ylim=(1e-5, 1e-2))
plt.show()

# %%
# LAT Low Energy events
# ---------------------
# The LLE selection keeps many more events, but its file has no response, so the result is a
# count rate. Given a path, the estimator works out what kind of file it is.

lle = UnbinnedLightCurveEstimator(None).run(folder / "grb080916c/gll_lle_bn080916009_v10.fit")
for peak in lle.peaks:
    begin, end = ((peak[edge] - trigger).to_value("s") for edge in ("time_min", "time_max"))
    print(f"Peak from {begin:.1f} to {end:.1f} s after the trigger, {peak['rate']:.0f} counts/s")

lle.plot(time_zero=trigger, time_range=trigger + [-10, 80] * u.s, light_curve=True)
plt.show()
