"""Pure JAX: arrays in, fixed-shape pytrees out. Only the names below are public."""

# First, before other libraries start threads that it would take for JAX's.
from jaxpic.core import forks  # noqa: F401
from jaxpic.core.lars import lars
from jaxpic.core.lasso import lasso
from jaxpic.core.penalised import PenalisedOutput
from jaxpic.core.pic.function import PICOutput, pic
from jaxpic.core.ridge import ridge
from jaxpic.core.status import Status

__all__ = ["PICOutput", "PenalisedOutput", "Status", "lars", "lasso", "pic", "ridge"]
