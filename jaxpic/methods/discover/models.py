"""The fits and the surveys that a search remembers, so that it need not ask for them twice."""

from jaxpic.core.families.model import FitStatus
from jaxpic.problem.backends.base import BackEnd, Terms
from jaxpic.problem.backends.fit import Fit
from jaxpic.problem.backends.survey import Survey


class Models:
    """The back end's answers for the latest models, each of which is given by its terms."""

    def __init__(self, back_end: BackEnd) -> None:
        self.back_end = back_end
        self.has_failed_fits = False  # whether any fit did not converge
        self._fits: dict[Terms, Fit] = {}
        self._surveys: dict[Terms, Survey] = {}

    def fit(self, terms: Terms) -> Fit:
        if terms not in self._fits:
            # Each fit holds a basis, so only those of the neighbouring models are kept.
            self._fits = {old: fit for old, fit in self._fits.items() if len(old ^ terms) <= 2}
            self._fits[terms] = self.back_end.fit(sorted(terms))
            self.has_failed_fits |= self._fits[terms].status == FitStatus.NOT_CONVERGED
        return self._fits[terms]

    def survey(self, terms: Terms) -> Survey:
        if terms not in self._surveys:
            # A survey has several numbers for each column, so only two are kept.
            self._surveys = dict(list(self._surveys.items())[-1:])
            self._surveys[terms] = self.back_end.survey(self.fit(terms))
        return self._surveys[terms]
