"""The metadata that a user sees and edits, kept apart from those that a tree computes with."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

from .data import TreeData

# A tree's record keeps the user's entries under this key, where nothing computes with them.
EDITS = "user_meta"
# The entries that only label a result, with their types. The user's values are the tree's too.
LABELS = {"name": str, "trigger_time": str, "notes": list}
# The entries that say where the data came from. A user may delete them before sharing a tree.
ORIGINS = ("files", "origin", "obs_ids")


class UserMeta:
    """A copy of a tree's metadata to hand out, and what becomes of changes to it."""

    def __init__(self, tree: TreeData) -> None:
        self.entries = deepcopy({key: value for key, value in tree.meta.items() if key != EDITS})
        self.entries |= deepcopy(tree.meta.get(EDITS, {}))
        self._first_labels = {key: tree.meta[key] for key in LABELS if key in tree.meta}

    def label(self, tree: TreeData) -> None:
        """Give the tree the user's labels. One that was deleted is again what the run gave."""
        for key, kind in LABELS.items():
            if isinstance(self.entries.get(key), kind):
                tree.meta[key] = self.entries[key]
            elif key in self._first_labels:
                tree.meta[key] = self._first_labels[key]
            else:
                tree.meta.pop(key, None)

    def edits(self, tree: TreeData) -> dict[str, Any]:
        """The entries that the user added or changed."""
        # Values may be arrays or NaN, which do not compare as their text does.
        return {
            key: value
            for key, value in self.entries.items()
            if key not in tree.meta or repr(value) != repr(tree.meta[key])
        }

    def to_be_saved(self, tree: TreeData) -> TreeData:
        """The tree with the user's edits in its record. Of the run's entries only `ORIGINS` go."""
        deleted = [key for key in ORIGINS if key not in self.entries]
        meta = {key: value for key, value in tree.meta.items() if key not in (EDITS, *deleted)}
        if edits := self.edits(tree):
            meta[EDITS] = edits
        elif meta.keys() == tree.meta.keys():
            return tree
        return replace(tree, meta=meta)
