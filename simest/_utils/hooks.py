"""Which optional methods a subclass supplies."""


def overrides(instance: object, method: str, base: type) -> bool:
    """Tell whether the class of `instance` replaces the `method` of `base`."""
    return getattr(type(instance), method) is not getattr(base, method)
