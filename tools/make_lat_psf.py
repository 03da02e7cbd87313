"""Rebuild instruments/lat/builtin_psf.json: polynomial fits to CALDB's P8R3_SOURCE_V3."""

import argparse
from pathlib import Path

import numpy as np

from gammapy_scanclust.instruments.lat.cuts import PARTITIONS
from gammapy_scanclust.instruments.lat.irfs import BUILT_IN, Response
from gammapy_scanclust.selection.king import tail_from_radii
from tools.montecarlo import write_table

ENERGY = np.geomspace(50, 1e6, 87)
DEGREE = 8


def fit(psf, area: np.ndarray) -> dict:
    r68 = psf.radius(0.68, ENERGY)
    gamma = tail_from_radii(r68, psf.radius(0.95, ENERGY))
    curves = {"r68": r68, "gamma": gamma, "area": area}
    x = np.log10(ENERGY / 1000)
    return {k: np.polyfit(x, np.log(v), DEGREE).round(8).tolist() for k, v in curves.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("caldb", type=Path)
    caldb = parser.parse_args().caldb
    table = {"made_by": "tools/make_lat_psf.py", "energy_range_mev": [50.0, 1e6]}
    responses = [Response(caldb, BUILT_IN, types) for types in PARTITIONS.values()]
    for response in [*responses, Response(caldb, BUILT_IN, PARTITIONS["FB"], merged=True)]:
        for (name, psf), area in zip(
            response.psfs.items(), response.mean_area(ENERGY), strict=True
        ):
            table[name or "ALL"] = fit(psf, area)
    write_table("instruments/lat/builtin_psf.json", table)
