"""Optional dependencies, imported when they are first needed."""

import importlib
from types import ModuleType

_EXTRAS = {"pandas": "pandas", "matplotlib": "plot"}


def require(module: str) -> ModuleType:
    """Import an optional module, or say which extra installs it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        extra = _EXTRAS[package]
        raise ImportError(
            f"This needs {package}, which the extra cvxkl[{extra}] installs. "
            f'In a clone of cvxkl, run: pip install ".[{extra}]"'
        ) from error
