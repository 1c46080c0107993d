"""Pure JAX: arrays in, fixed-shape pytrees out. Only the names below are public."""

from jaxpic.core.pure.penalised import PenalisedOutput, lars, lasso, ridge
from jaxpic.core.pure.pic import PICOutput, pic
from jaxpic.core.pure.status import Status

__all__ = ["PICOutput", "PenalisedOutput", "Status", "lars", "lasso", "pic", "ridge"]
