"""The version of the package. It is stated nowhere else."""

__version__ = "0.3.0"
