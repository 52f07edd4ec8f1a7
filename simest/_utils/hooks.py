"""The optional methods that a subclass supplies."""

from typing import TypeVar

Prepared = TypeVar("Prepared")


def overrides(instance: object, method: str, base: type) -> bool:
    """Tell whether the class of `instance` replaces the `method` of `base`."""
    return getattr(type(instance), method) is not getattr(base, method)


def returned_by_prepare(prepared: Prepared | None, owner: object) -> Prepared:
    """Refuse the result of a `prepare` that only checks the data, and forgets to return."""
    if prepared is None:
        raise TypeError(
            f"{type(owner).__name__}.prepare returned None. It must return self, or a changed self.copy_with(...)."
        )
    return prepared
