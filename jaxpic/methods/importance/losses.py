"""Each row's loss, from what a model returns: numbers, probabilities, logits or labels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxpic.core.options import check_choice
from jaxpic.inputs.arrays import as_numbers, is_numeric, listing
from jaxpic.inputs.columns import label

_LEAST_CHANCE = 1e-3  # A forest gives some classes no chance, and their log would be infinite.
_NAMES = {"squared": "squared error", "absolute": "absolute error", "log": "log loss"}

LossLike = str | Callable[[np.ndarray, np.ndarray], Any]


@dataclass(frozen=True)
class RowLoss:
    name: str  # for the summary
    of: Callable[[np.ndarray], np.ndarray]  # from predictions (redraws, n, ...) to (redraws, n)
    of_constant: float = np.inf  # the mean loss of the best constant prediction, where it is known


def choose_loss(
    loss: LossLike, model: Any, y: np.ndarray, classes: tuple[Any, ...] | None, first: np.ndarray
) -> RowLoss:
    """The loss that suits the `first` predictions, which are the `model`'s for X as it is.

    If y may be classes, `classes` has its sorted labels.
    """
    if callable(loss):
        return RowLoss(
            "loss", lambda predictions: np.array([_own(loss, y, p) for p in predictions])
        )
    check_choice("loss", loss, ["auto", *_NAMES])
    is_text = not is_numeric(y.dtype)
    known = getattr(model, "classes_", getattr(model, "classes", None))
    known = None if known is None else np.asarray(known, object).tolist()
    if hasattr(model, "predict") and known is None and first.ndim == 1 and not is_text:
        classes = None  # It is a regressor.
    if (
        first.ndim == 1
        and classes
        and (not is_numeric(first.dtype) or (is_text and _are_whole(first)))
    ):
        if loss != "auto":
            raise ValueError(
                f"predict returns labels, which have no {_NAMES[loss]}. Return chances."
            )
        return _error_rate(y, classes, first)
    is_binary = classes is not None and len(classes) == 2 and loss in ("auto", "log")
    if first.ndim == 1 and not (is_text or is_binary or loss == "log"):
        values = as_numbers("y", y).astype(float)
        power = 1 if loss == "absolute" else 2
        name = _NAMES["squared" if loss == "auto" else loss]
        constant = np.median(values) if power == 1 else values.mean()
        return RowLoss(
            name,
            of=lambda predictions: np.abs(predictions - values) ** power,
            of_constant=float(np.mean(np.abs(values - constant) ** power)),
        )
    if first.ndim == 1 and classes and is_binary and _are_whole(first):
        return _error_rate(y, classes, first)
    return _of_classes(loss, _codes(y, classes, known, first), first)


def _are_whole(values: np.ndarray) -> bool:
    return len(np.unique(values)) < len(values) / 2 and bool(np.all(values == np.rint(values)))


def _own(loss: Callable[..., Any], y: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    values = np.asarray(loss(y, predictions), float)
    if values.shape != y.shape:
        raise ValueError(
            f"loss returned shape {values.shape} for {len(y):,} rows. It must take y and the "
            "predictions, and return each row's loss, not their mean."
        )
    if not np.isfinite(values).all():
        raise ValueError("loss returned NaN or infinity. Bound it, as by clipping the predictions.")
    return values


def _error_rate(y: np.ndarray, classes: tuple[Any, ...], first: np.ndarray) -> RowLoss:
    if is_numeric(y.dtype) and is_numeric(first.dtype) and np.isin(first, y).any():
        return RowLoss("error rate", lambda predictions: 1.0 * (predictions != y))
    names = np.array([*map(label, y.tolist())])
    if not {*map(label, first.tolist())} & {*names}:
        raise ValueError(
            f"predict returns labels such as {first.tolist()[0]!r}, and y holds "
            f"{listing(map(label, classes))}. Return y's labels, or their chances."
        )

    def wrong(predictions: np.ndarray) -> np.ndarray:
        found, places = np.unique(predictions, return_inverse=True)
        return 1.0 * (
            np.array([*map(label, found.tolist())])[places.reshape(predictions.shape)] != names
        )

    return RowLoss("error rate", wrong)


def _codes(
    y: np.ndarray, classes: tuple[Any, ...] | None, known: list[Any] | None, first: np.ndarray
) -> np.ndarray:
    """For each row, which of the predictions' columns is its class's."""
    width = first.shape[1] if first.ndim == 2 else 2
    order = [*map(label, known or classes or ())]
    if len(order) != width and not known and is_numeric(y.dtype):  # These rows may lack a class.
        order = [*map(str, range(width))]
    places = {name: k for k, name in enumerate(order)}
    codes = np.array([places.get(label(value), -1) for value in y.tolist()])
    if known and codes.min() < 0:
        raise ValueError(
            f"y holds {y.tolist()[codes.argmin()]!r}, which is none of the model's classes: "
            f"{listing(order)}. Pass y in the labels that it was trained on."
        )
    if len(order) != width or codes.min() < 0:
        held = f"{len(classes)} classes" if classes else "numbers"
        raise ValueError(
            f"predict returned shape {first.shape}, and y holds {held}. It must return one number "
            "for each row, or for classes a chance or a logit for each class in sorted order."
        )
    return codes


def _of_classes(loss: str, codes: np.ndarray, first: np.ndarray) -> RowLoss:
    """Values that cannot be chances are logits. A single one is for the later of two classes."""
    are_logits = first.min() < 0 or first.max() > 1
    if first.ndim == 2:
        are_logits |= not np.allclose(first.sum(axis=1), 1, atol=0.02)
    rows = np.arange(len(codes))

    def losses(predictions: np.ndarray) -> np.ndarray:
        if first.ndim == 1:
            later = special.expit(predictions) if are_logits else predictions
            chances = np.stack([1 - later, later], axis=-1)
        else:
            chances = special.softmax(predictions, axis=-1) if are_logits else predictions
        own = chances[:, rows, codes]
        if loss == "squared":
            return np.sum(chances**2, axis=-1) - 2 * own + 1
        return 1 - own if loss == "absolute" else -np.log(np.maximum(own, _LEAST_CHANCE))

    name = {"squared": "Brier score", "auto": _NAMES["log"]}.get(loss) or _NAMES[loss]
    entropy = special.entr(np.bincount(codes) / len(codes)).sum()
    of_constant = float(entropy) if loss in ("auto", "log") else np.inf
    return RowLoss(name + " (from logits)" * bool(are_logits), losses, of_constant)
