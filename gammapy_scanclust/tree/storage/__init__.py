"""Trees in files, whole or with a shortened exposure."""
