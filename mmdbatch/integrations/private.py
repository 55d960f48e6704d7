"""The adapters need some private names of their frameworks, which any release may drop."""

from __future__ import annotations

from functools import reduce

_TESTED = {"accelerate": "1.10 to 1.16", "lightning": "2.5 to 2.6", "transformers": "4.50 to 5.27"}


def require_names(library: str, owner: object, *paths: str) -> None:
    """Setting a missing name would do nothing, and reading one would fail only in mid-run."""
    for path in paths:
        try:
            reduce(getattr, path.split("."), owner)
        except AttributeError as error:
            raise RuntimeError(
                f"The adapter needs {type(owner).__name__}.{path}, which this version of {library} "
                f"lacks. It is tested with {library} {_TESTED[library]}: install one of those, or "
                "upgrade mmdbatch"
            ) from error
