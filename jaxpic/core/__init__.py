"""Pure JAX: arrays in, fixed-shape pytrees out. Only the names below are public."""

from jaxpic.core.compiled import PICOutput, Status, pic
from jaxpic.core.penalised import PenalisedOutput, lars, lasso, ridge

__all__ = ["PICOutput", "PenalisedOutput", "Status", "lars", "lasso", "pic", "ridge"]
