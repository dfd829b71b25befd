"""Export names from a package without importing their modules until they are used."""

import importlib
from collections.abc import Callable
from typing import Any


def exporter(package: str, homes: dict[str, str]) -> Callable[[str], Any]:
    """Return a module-level `__getattr__`. `homes` maps each name to its module within nnverify."""

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"nnverify.{homes[name]}")
        return module if homes[name] == name else getattr(module, name)

    return get
