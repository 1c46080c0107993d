"""The warning for genotypes whose rows look related or stratified, where nothing allows for it.

Among unrelated people of one population, variants that are far apart are uncorrelated, so n r^2 is
one on average. Relatives and subpopulations raise it, and they raise the statistics of a polygenic
trait by as much, times its heritability. The rows of one locus look related too, since they share
haplotypes. So only distant pairs count, and only if nearer pairs are not much more correlated.
"""

import numpy as np

from jaxpic.inputs.cautions import warn
from jaxpic.inputs.checked import Inputs
from jaxpic.inputs.design import Design
from jaxpic.problem.running.blas import one_blas_thread
from jaxpic.problem.vectors import adjusted, independent, read_standardised, squares

_FEWEST = 40  # variants in the sample. An X with under three times as many is not checked.
_MOST = 384
_LEAST_EXCESS = 0.07  # of the mean n r^2 over one
_STANDARD_ERRORS = 5
_LEAST_FREQUENCY = 0.05  # The r^2 of rarer variants has a long tail.
_UNLINKED = 5e6  # base pairs
_MOST_DISTANT = 0.1  # A greater mean r^2 is that of one block of linked variants.


def note_relatedness(inputs: Inputs) -> Inputs:
    """Warn if the rows look related, and return the inputs with that note for the summary."""
    with one_blas_thread():
        inflation = _inflation(inputs)
    if inflation is None:
        return inputs
    note = (
        f"The samples look related or stratified: distant variants have {inflation:.2f} times the "
        "squared correlation that chance gives, so signals may be false. Pass "
        'kinship="auto" to discover, scan or infer, or principal components as covariates if '
        "there are no relatives."
    )
    warn(note)
    return inputs.with_note(note)


def even_sample(columns: np.ndarray, size: int) -> np.ndarray:
    """Up to `size` of the `columns`, evenly spaced."""
    return columns[np.linspace(0, len(columns) - 1, min(size, len(columns))).astype(int)]


def are_genotypes(design: Design, sample: np.ndarray) -> bool:
    """Whether a `sample` of the design's columns holds counts of alleles, or dosages near them."""
    if design.source is not None and design.source.kind == "genotypes":
        return True
    values = sample[:, :512].astype(np.float32)
    if not values.size or not (values.min() >= 0 and 1.5 < values.max() <= 2):
        return False
    return bool(np.mean(np.abs(values - np.rint(values)) < 0.1) > 0.7)


def _inflation(inputs: Inputs) -> float | None:
    """The mean n r^2 of distant variants, given the kept columns, if it is clearly above one."""
    design = inputs.design
    observed = inputs.observed
    n = len(design.rows)
    df = n - 1 - len(inputs.kept_columns)
    candidates = np.delete(np.arange(design.shape[1]), inputs.kept_columns)
    is_allowed_for = observed.clusters is not None or observed.strata is not None
    if is_allowed_for or len(candidates) < 3 * _FEWEST or df < _FEWEST:
        return None
    if not are_genotypes(design, design.read(even_sample(candidates, 8))):
        return None
    size = min(max(len(candidates) // 12, 2**16 // n, _FEWEST), _MOST)
    columns, values = _common_variants(inputs, even_sample(candidates, size))
    if len(columns) < _FEWEST // 2:
        return None
    excess = (values @ values.T) ** 2 - np.float32(1 / df)
    is_near, is_far = _near_and_far(design, columns)
    if not is_far.any():
        return None
    far = float(excess[is_far].mean())
    near = float(excess[is_near].mean()) if is_near.any() else far
    # Linked variants repeat each other, so their pairs are worth fewer independent ones.
    repeats = max(float(np.sum(excess[~is_far] - far)) / len(columns), 1.0)
    error = repeats * np.sqrt(4 / np.count_nonzero(is_far))
    is_clear = df * far > max(_LEAST_EXCESS, _STANDARD_ERRORS * error)
    return 1 + df * far if is_clear and near < 2 * far < 2 * _MOST_DISTANT else None


def _common_variants(inputs: Inputs, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the `columns` that are common, and their unit residuals on the kept columns."""
    design = inputs.design
    values = design.read(columns).astype(np.float32)
    if not np.isfinite(values).all():  # The first pass over X says where.
        return columns[:0], values[:0]
    means = values.mean(axis=1)
    values -= means[:, None]
    if len(inputs.kept_columns):
        kept = read_standardised(design, inputs.kept_columns, np.ones(values.shape[1])).values
        values = adjusted(values, independent(kept, 1e-6)[1].astype(np.float32))
    lengths = np.sqrt(squares(values))
    is_common = (np.abs(means - 1) <= 1 - 2 * _LEAST_FREQUENCY) & (lengths > 1)
    return columns[is_common], values[is_common] / lengths[is_common, None]


def _near_and_far(design: Design, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the pairs of these `columns` that should be unlinked, and some that are less distant.

    Without positions, the order of the columns has to tell.
    """
    variants = design.schema.variants
    owners = design.schema.owners[columns].tolist()
    if variants and max(owners) < len(variants):
        chromosomes = np.unique([variants.chromosomes[j] for j in owners], return_inverse=True)[1]
        places = np.array([variants.positions[j] for j in owners]) + 1e12 * chromosomes
        if np.ptp(places):
            is_far = np.abs(places[:, None] - places) > _UNLINKED
            return np.zeros_like(is_far), is_far
    shares = np.linspace(0, 1, len(columns), dtype=np.float32)
    lags = np.abs(shares[:, None] - shares)
    return (lags > 0.04) & (lags < 0.12), lags > 1 / 3
