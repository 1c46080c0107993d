"""What would noise have scored? A new reference is one file here and one line in `REFERENCES`."""

from pkgutil import resolve_name

from jaxpic.core.references.reference import Reference


def _load(*names: str) -> list[type[Reference]]:
    """Classes of this folder, as "module:Class". Of several, the lowest survival curve counts."""
    return [resolve_name(f"{__name__}.{name}") for name in names]


REFERENCES = {
    "permutation": _load("permutation:Permutation"),
    "rotation": _load("rotation:Rotation"),
    "flip": _load("flip:Flip"),
    "robust": _load("permutation:Permutation", "flip:Flip"),
}
# The same, for `draws="structured"`.
STRUCTURED = {
    "permutation": _load("structured:StructuredPermutation"),
    "flip": _load("structured:StructuredFlip"),
    "robust": _load("structured:StructuredPermutation", "structured:StructuredFlip"),
}
DRAWS = {"independent": REFERENCES, "structured": STRUCTURED}
