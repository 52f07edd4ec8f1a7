"""Changed copies, so that users' models and plug-ins stay as they were given."""

from __future__ import annotations

import copy
from typing import Any, Self


class Copyable:
    def _with(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        changed.__dict__.update(attributes)
        return changed
