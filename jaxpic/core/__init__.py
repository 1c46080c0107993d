"""Pure JAX: arrays in, fixed-shape pytrees out. Only the names below are public."""

from jaxpic.core.compiled import PICOutput, Status, pic

__all__ = ["PICOutput", "Status", "pic"]
