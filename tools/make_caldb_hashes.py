"""Rebuild instruments/lat/caldb_hashes.json from a copy of CALDB at the published commit."""

import argparse
import hashlib
from pathlib import Path

from tools.montecarlo import write_table

WANTED = ["P8R2_SOURCE_V6", "P8R3_SOURCE_V3", "P8R3_CLEAN_V3_PSF", "P8R3_SOURCEVETO_V3_PSF"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("caldb", type=Path)
    caldb = parser.parse_args().caldb
    paths = [
        path
        for pattern in ("ea/aeff", "psf/psf")
        for irf in WANTED
        for path in sorted(caldb.glob(f"data/glast/lat/bcf/{pattern}_{irf}*.fits"))
    ]
    hashes = {
        p.relative_to(caldb).as_posix(): hashlib.sha256(p.read_bytes()).hexdigest() for p in paths
    }
    write_table("instruments/lat/caldb_hashes.json", hashes)
