"""The metadata that a user sees and edits, kept apart from the record that a tree computes with."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

from .meta import Meta, meta_of
from .run import Labels, RunRecord


def _run_meta(record: RunRecord) -> Meta:
    """The metadata as the run gave them."""
    return meta_of(replace(record, user_entries={}))


class UserMeta:
    """The dictionary that ``tree.meta`` hands out, and what becomes of changes to it."""

    def __init__(self, record: RunRecord) -> None:
        self.entries = _run_meta(record) | deepcopy(dict(record.user_entries))
        self._first_labels = record.labels

    def _label(self, key: str, kind: type, otherwise: Any) -> Any:
        value = self.entries.get(key)
        return value if isinstance(value, kind) else otherwise

    def labels(self) -> Labels:
        """The user's labels. One that was deleted, or is of the wrong type, is the run's again."""
        first = self._first_labels
        return Labels(
            name=self._label("name", str, first.name),
            trigger_time=self._label("trigger_time", str, first.trigger_time),
            notes=tuple(self._label("notes", list, first.notes)),
        )

    def to_be_saved(self, record: RunRecord) -> RunRecord:
        """``record`` with the entries that the user added or changed.

        A user may delete the names of the files and runs before sharing a tree. The run's other
        entries are saved even if they were deleted, since the tree needs them.
        """
        of_run = _run_meta(record)
        # Values may be arrays or NaN, which do not compare as their text does.
        edits = {
            key: value
            for key, value in self.entries.items()
            if key not in of_run or repr(value) != repr(of_run[key])
        }
        origin = record.origin
        if "files" not in self.entries:
            origin = replace(origin, files=None)
        if "obs_ids" not in self.entries:
            origin = replace(origin, obs_ids=None)
        return replace(record, origin=origin, user_entries=edits)
