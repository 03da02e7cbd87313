"""What the package reads back from the metadata of a table that it handed to a user."""

from astropy.table import Table


def fitted_profile(fits: Table) -> str | None:
    """The name of the profile in a result of ``fit_flares``; None if the table has lost it."""
    return fits.meta.get("profile")
