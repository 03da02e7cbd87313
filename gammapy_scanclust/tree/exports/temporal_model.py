"""A tree as a Gammapy temporal model, which is right in a dataset too.

The *norm* is the factor on the source's flux at a time, and the *nodes* are the times at which it
is given. A *bare* date is a number of MJD without its time *scale*, such as TT or UTC.
"""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from gammapy.maps import MapAxis, RegionNDMap
from gammapy.modeling import Parameter
from gammapy.modeling.models import TEMPORAL_MODEL_REGISTRY, LightCurveTemplateTemporalModel
from gammapy.utils.scripts import make_path
from scipy.integrate import cumulative_trapezoid

from ...exposure.clock import use_installed_leap_seconds
from ...notes import warn
from ...utils.checks import check_switches

# The header keyword for the time scale of a file's dates. Gammapy would convert a TIMESYS to UTC,
# and then compare the result with the bare MJD of GTIs in another scale.
SCALE_KEYWORD = "DATESYS"
# Writing warns if Gammapy's own class would move the flares by more than this share of their width.
NOTICEABLE_SHIFT = 0.01


class TreeTemporalModel(LightCurveTemplateTemporalModel):
    """The temporal model that `ClusterTree.to_temporal_model` gives.

    It is Gammapy's template, with an exact integral over GTIs of any time scale. Gammapy's own
    takes the bare MJD of a GTI for UTC, which is over a minute off for TT, and samples each GTI
    at 100 points, which can miss a flare.

    Its files are Gammapy's. ``TreeTemporalModel.read`` restores it, and so does
    `~gammapy.modeling.models.Models.read` once this class has been imported. A file of models
    only names the model's own file, so call `write` before writing the models.

    Parameters
    ----------
    map : `~gammapy.maps.RegionNDMap`
        The norm, on an axis of the time since ``t_ref``.
    t_ref : `~astropy.time.Time`, optional
        The reference time.
    filename : str, optional
        The file that holds the model.
    method : str, optional
        The method of interpolation, by default "linear".
    values_scale : str, optional
        The scale in which the norm is interpolated, by default "lin".
    """

    # Gammapy's models do not inherit their parameters.
    t_ref = Parameter("t_ref", Time("2000-01-01").mjd, unit="day", frozen=True)
    filename: str | None
    # The layout of that file, once this model has been written to it or read from it.
    _file_format: str | None = None

    def integral(self, t_min: Time, t_max: Time, oversampling_factor: int = 100) -> u.Quantity:
        """Integrate the norm over each interval, and divide by the length of them all.

        Parameters
        ----------
        t_min, t_max : `~astropy.time.Time`
            The starts and stops of the intervals, in any time scale.
        oversampling_factor : int, optional
            The number of samples in each interval, by default 100. The linear interpolation of a
            tree's model is integrated exactly, and needs none.

        Returns
        -------
        norm : `~astropy.units.Quantity`
            A value for each interval. Their sum is the mean norm.
        """
        use_installed_leap_seconds()
        t_min, t_max = Time(t_min, scale=self.scale), Time(t_max, scale=self.scale)
        if self.is_energy_dependent or (self.method, self.values_scale) != ("linear", "lin"):
            return super().integral(t_min, t_max, oversampling_factor)
        start, stop = (_days_since(self.reference_time, time) for time in (t_min, t_max))
        nodes = self.map.geom.axes["time"].center.to_value("d")
        knots = np.unique(np.concatenate([nodes, np.ravel(start), np.ravel(stop)]))
        norm = self.evaluate(knots * u.day, t_ref=0 * u.day).ravel()
        running = cumulative_trapezoid(norm.value, knots, initial=0)
        area = running[knots.searchsorted(stop)] - running[knots.searchsorted(start)]
        return area / (np.sum(stop - start) or 1.0) * norm.unit

    def _as_gammapy_reads_it(self) -> LightCurveTemplateTemporalModel:
        """The same bare dates in a model of Gammapy's, which calls them UTC."""
        reference = Time(self.t_ref.value, format="mjd", scale="utc")
        return LightCurveTemplateTemporalModel(self.map, t_ref=reference)

    def _warn_if_scale_matters(self) -> None:
        """Warn if taking the dates for UTC moves the flares by a noticeable part of their width."""
        use_installed_leap_seconds()
        shift = abs(self._as_gammapy_reads_it().reference_time - self.reference_time)
        days = self.map.geom.axes["time"].center.to_value("d")
        norm = self.map.data.ravel()
        # For one flare, the area over half of the summed changes is its width.
        area = np.trapezoid(norm - norm.min(), days)
        changes = np.abs(np.diff(norm)).sum()
        if shift.to_value("d") * changes / 2 > NOTICEABLE_SHIFT * abs(area):
            warn(
                f"this model's dates are in {self.scale.upper()}, and Gammapy's own class takes "
                f"them for UTC: it is right in a dataset, but model(time) is {shift.sec:.0f} s "
                "off. TreeTemporalModel.read is right for both"
            )

    def to_table(self) -> Table:
        """Convert the model to the table of its file.

        Returns
        -------
        table : `~astropy.table.Table`
            The ``TIME`` and ``NORM`` of each node. The dates are in the scale ``meta["DATESYS"]``.
        """
        table = self._as_gammapy_reads_it().to_table()
        del table.meta["TIMESYS"]
        table.meta[SCALE_KEYWORD] = self.scale
        return table

    def write(self, filename: Any = None, format: str = "table", overwrite: bool = False) -> None:
        """Write the model to a file that Gammapy reads.

        Parameters
        ----------
        filename : str or `~pathlib.Path`, optional
            The name of the file, by default the model's ``filename``.
        format : {"table", "map"}, optional
            Gammapy's layout, by default "table".
        overwrite : bool, optional
            Whether to replace the file if it exists. The default is False.
        """
        check_switches(overwrite=overwrite)
        filename = filename or self.filename
        if filename is None:
            raise OSError("give the name of the model's file")
        path = make_path(filename)
        if format == "table":
            self.to_table().write(path, overwrite=overwrite)
        else:
            self._as_gammapy_reads_it().write(path, format, overwrite)
            fits.setval(path, SCALE_KEYWORD, value=self.scale, extname="SKYMAP_BANDS")
        if not self.is_energy_dependent:
            self._warn_if_scale_matters()
        self.filename = str(filename)
        self._file_format = format

    def to_dict(self, full_output: bool = False, format: str | None = None) -> dict[str, Any]:
        """Give the model's entry in a file of models, which only names the model's own file.

        Parameters
        ----------
        full_output : bool, optional
            Whether to list the parameters' defaults too. The default is False.
        format : {"table", "map"}, optional
            The layout of the model's file, by default that in which it was written.

        Returns
        -------
        entry : dict
            What `~gammapy.modeling.models.Models.write` stores. A model that has no file is
            refused, since its entry could not be read again.
        """
        check_switches(full_output=full_output)
        if self.filename is None:
            raise ValueError(
                "a file of models only names the file of a temporal model, and this model has "
                'none; call its write("temporal_model.fits") before writing the models'
            )
        entry = super().to_dict(full_output, format or self._file_format)
        entry["temporal"]["filename"] = str(self.filename)  # YAML cannot hold a Path.
        return entry

    @classmethod
    def _with_scale(
        cls, model: LightCurveTemplateTemporalModel, scale: str | None, file_format: str
    ) -> Any:
        """Gammapy's ``model`` as one of this class, with its bare dates taken to be in ``scale``.

        A file that is not a tree's states no scale, and its ``model`` is returned as it is.

        ``file_format`` is the layout of the file that it was read from, "table" or "map".
        """
        if scale is None:
            return model
        restored = cls(model.map, filename=model.filename)
        restored.scale = scale.lower()
        restored.t_ref.value = model.t_ref.value
        restored._file_format = file_format
        return restored

    @classmethod
    def from_table(cls, table: Table, filename: str | None = None) -> Any:
        """Restore a model from the result of `to_table`.

        Parameters
        ----------
        table : `~astropy.table.Table`
            The table.
        filename : str, optional
            The file that it came from.

        Returns
        -------
        model : `TreeTemporalModel`
            The model; or Gammapy's own template, if the table is not a tree's.
        """
        model = LightCurveTemplateTemporalModel.from_table(table, filename)
        return cls._with_scale(model, table.meta.get(SCALE_KEYWORD), "table")

    @classmethod
    def read(cls, filename: Any, format: str = "table") -> Any:
        """Read a model from a file that `write` made.

        Parameters
        ----------
        filename : str or `~pathlib.Path`
            The file.
        format : {"table", "map"}, optional
            Gammapy's layout, by default "table".

        Returns
        -------
        model : `TreeTemporalModel`
            The model; or Gammapy's own template, if the file is not a tree's.
        """
        if format == "table":
            return super().read(filename, format)
        model = LightCurveTemplateTemporalModel.read(filename, format)
        header = fits.getheader(model.filename, "SKYMAP_BANDS")
        return cls._with_scale(model, header.get(SCALE_KEYWORD), format)


# It has Gammapy's tag, so that a file of models opens without this package too. The registry
# gives the first class with a tag.
TEMPORAL_MODEL_REGISTRY.insert(0, TreeTemporalModel)


def _days_since(reference: Time, time: Time) -> np.ndarray:
    """The days from ``reference`` to ``time`` as Gammapy counts them, with no leap seconds."""
    return (time.jd1 - reference.jd1) + (time.jd2 - reference.jd2)


def model_through(times: Time, norm: np.ndarray) -> TreeTemporalModel:
    """The model that has the value ``norm`` at each of the ``times``, and is linear between them.

    It is in their time scale, which is that of the data's GTIs. So its file is right for those data
    even in a Gammapy that lacks this class.
    """
    reference = Time(np.floor(times[0].mjd), format="mjd", scale=times.scale)
    days = _days_since(reference, times)
    distinct = np.append(True, np.diff(days) > 0)
    axis = MapAxis.from_nodes(days[distinct] * u.day, name="time")
    model = TreeTemporalModel(RegionNDMap.create(None, axes=[axis], data=norm[distinct]))
    model.scale = times.scale
    model.reference_time = reference
    return model
