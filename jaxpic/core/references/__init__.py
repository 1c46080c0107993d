"""What would noise have scored? A new reference is one file here and one line in `REFERENCES`."""

from jaxpic.core.references import permutation, rotation
from jaxpic.core.references.reference import Reference

REFERENCES: dict[str, type[Reference]] = {
    "permutation": permutation.Permutation,
    "rotation": rotation.Rotation,
}
