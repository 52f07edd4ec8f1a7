"""Changed copies, so that users' models and plug-ins stay as they were given."""

from __future__ import annotations

import copy
from typing import Self


class Copyable:
    def copy_with(self, **attributes: object) -> Self:
        """Return a shallow copy with these attributes set."""
        changed = copy.copy(self)
        changed.__dict__.update(attributes)
        return changed
