"""A sky search's folder. Work is gathered out of sight, and the results appear all at once."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from gammapy.maps import WcsNDMap

from ..io.swap import discard_staged, finish_swap, staging_folder, swap_in
from ..io.writing import atomic, write_ecsv
from ..notes import recording, warn
from ..tree.cluster_tree import ClusterTree
from .best_clusters import CLUSTER
from .result import SkyResult

SETTINGS_FILE, TABLE_FILE, MAP_FILE = "sky.json", "flares.ecsv", "significance.fits"
PICTURE_FILE, REGIONS_FILE = "sky.png", "flares.reg"
FIXED_FILES = (MAP_FILE, PICTURE_FILE, REGIONS_FILE, TABLE_FILE, SETTINGS_FILE)
NUMBERED_FILE = r"(trees/flare|maps/field)_\d{3,}\.fits"
# Each release makes these settings by its own rules, so that two releases' cannot be compared.
RELEASE_SETTINGS = ("version", "data", "catalog")


def _tree_files(n: int) -> list[str]:
    return [f"trees/flare_{number:03d}.fits" for number in range(1, n + 1)]


def _map_files(n: int) -> list[str]:
    """Those of ``n`` separate fields. The map of a single field is the `MAP_FILE` itself."""
    return [f"maps/field_{number:03d}.fits" for number in range(1, n + 1)] if n > 1 else []


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _changed_settings(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The settings that are known to differ."""
    changed = [key for key in now | then if then.get(key) != now.get(key)]
    if "version" not in changed:
        return changed
    changed = [key for key in changed if key not in RELEASE_SETTINGS]
    if (then.get("catalog") is None) != (now["catalog"] is None):
        changed.append("catalog")
    return changed


def _record(folder: Path) -> dict[str, Any] | None:
    """What ``sky.json`` holds, or None if it is missing, damaged or another program's."""
    try:
        record = json.loads((folder / SETTINGS_FILE).read_text())
        # Version 0.2.0 had one map, and kept no hashes of its files.
        record = {"n_fields": 1, "hashes": {}} | record
        kinds = {"settings": dict, "n_flares": int, "n_fields": int, "hashes": dict}
        is_own = all(isinstance(record[key], kind) for key, kind in kinds.items())
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return record if is_own else None


class SkyFolder:
    """The place where one search keeps its scans, and at the end its results."""

    def __init__(self, home: Path, settings: dict[str, Any], overwrite: bool) -> None:
        finish_swap(home)
        self.home, self.work, self.settings = home, staging_folder(home), settings
        stored = _record(home)
        self.stored, self.old = stored or {}, []
        if stored:
            numbered = *_tree_files(stored["n_flares"]), *_map_files(stored["n_fields"])
            self.old = [*numbered, *FIXED_FILES]
        self.is_complete = stored is not None and not overwrite
        if stored and not overwrite:
            self._refuse(_changed_settings(stored["settings"], settings))
            return
        present = [path.relative_to(home).as_posix() for path in home.glob("*/*.fits")]
        present = [name for name in present if re.fullmatch(NUMBERED_FILE, name)]
        present += [name for name in FIXED_FILES if (home / name).exists()]
        if foreign := [name for name in present if name not in self.old]:
            raise FileExistsError(
                f"{home / foreign[0]} exists, and is not from a search of the sky; move it away, "
                "or use another folder"
            )
        if (_record(self.work) or {}).get("settings") != settings:
            discard_staged(home)
        (self.work / "scans").mkdir(parents=True, exist_ok=True)
        self._write_record(n_flares=0)

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise ValueError(
                f"{self.home} holds a search made with other settings ({', '.join(changed)}); "
                "use another folder, or overwrite"
            )

    def _write_record(self, **entries: Any) -> None:
        with atomic(self.work / SETTINGS_FILE, overwrite=True) as scratch:
            scratch.write_text(json.dumps({"settings": self.settings} | entries, indent=1))

    def stored_scan(self, number: int, n_positions: int) -> np.ndarray | None:
        """A part of the scan that an interrupted search has finished."""
        try:
            part = np.load(self.work / "scans" / f"{number}.npy")
        except (OSError, ValueError, EOFError):
            return None
        return part if part.dtype == CLUSTER and part.shape == (n_positions,) else None

    def keep_scan(self, number: int, scan: np.ndarray) -> None:
        with atomic(self.work / "scans" / f"{number}.npy", overwrite=True) as scratch:
            np.save(scratch, scan)

    def publish(self, result: SkyResult) -> None:
        """Write the results, and put them in the place of any that they replace."""
        import matplotlib.pyplot as plt

        trees = _tree_files(len(result.trees))
        (self.work / "trees").mkdir(exist_ok=True)
        for name, tree in zip(trees, result.trees, strict=True):
            tree.write(self.work / name, overwrite=True)
        maps = _map_files(len(result.maps))
        for name, field_map in zip(maps, result.maps, strict=False):
            (self.work / "maps").mkdir(exist_ok=True)
            field_map.write(self.work / name, overwrite=True)
        write_ecsv(result.flares, self.work / TABLE_FILE, overwrite=True)
        with atomic(self.work / MAP_FILE, overwrite=True) as scratch:
            result.significance.write(scratch)
        with atomic(self.work / REGIONS_FILE, overwrite=True) as scratch:
            regions = result.to_regions()
            text = regions.serialize(format="ds9") if trees else "# Region file format: DS9\n"
            scratch.write_text(text, encoding="utf-8")
        figure = result.plot().figure
        plt.close(figure)
        with atomic(self.work / PICTURE_FILE, overwrite=True) as scratch:
            figure.savefig(scratch, dpi=130)
        hashes = {name: _digest(self.work / name) for name in (*trees, *maps, MAP_FILE, TABLE_FILE)}
        self._write_record(n_flares=len(trees), n_fields=len(result.maps), hashes=hashes)
        swap_in(self.home, self.old, [*trees, *maps, *FIXED_FILES])

    def _warn_unless_fresh(self) -> None:
        """Say why the stored results may not be those that a search would give now."""
        version = self.stored["settings"].get("version")
        if version != self.settings["version"]:
            warn(
                f"{self.home} holds the results of version {version}, which may differ from this "
                "version's, and whose data and catalogue cannot be checked in full; overwrite to "
                "search again"
            )
        hashes = self.stored["hashes"]
        edited = [
            name
            for name in self.old
            if name in hashes and hashes[name] != _digest(self.home / name)
        ]
        if edited:
            warn(
                f"these files in {self.home} were changed after the search, and are returned as "
                f"they are now: {', '.join(edited)}; overwrite to search again"
            )

    def read(self, n_photons: int) -> SkyResult:
        """The results of a search that `is_complete`, for data that have ``n_photons``."""
        if missing := [name for name in self.old if not (self.home / name).is_file()]:
            raise FileNotFoundError(
                f"{self.home / missing[0]} is missing; overwrite to search again"
            )
        table = Table.read(self.home / TABLE_FILE)
        has_columns = {"id", "sigma_sky"} <= set(table.colnames)
        if not has_columns or sorted(table["id"]) != list(range(1, self.stored["n_flares"] + 1)):
            raise ValueError(
                f"{self.home / TABLE_FILE} has been changed; overwrite to search again"
            )
        if table.meta.get("n_photons", n_photons) != n_photons:
            self._refuse(["data"])
        with recording() as notes:
            self._warn_unless_fresh()
        table.meta["notes"] = [*table.meta.get("notes", []), *notes]
        for name in ("counterpart", "catalog_name", "caution"):
            table[name] = table[name].filled("") if hasattr(table[name], "filled") else table[name]
        # The rows may have been sorted since, and each keeps its own tree.
        tree_files = _tree_files(len(table))
        trees = [ClusterTree.read(self.home / tree_files[number - 1]) for number in table["id"]]
        overview = WcsNDMap.read(self.home / MAP_FILE)
        maps = [WcsNDMap.read(self.home / name) for name in _map_files(self.stored["n_fields"])]
        return SkyResult(table, trees, overview, maps or [overview])
