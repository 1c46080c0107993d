"""`jaxpic.discover`, and the search that `scan`, `stepwise` and `backward` share with it.

The call
    function     `discover` itself
    options      its options, once they are checked
    shaped       `curves` and `interactions`, as the same search on a wider X
    checkpoint   the file from which a killed search resumes

The search
    search       the moves: select, swap, prune, grow and look past
    models       the fits and surveys that a search remembers
    forward      the steps of forward selection, with few passes over X
    pairs        the proposals of two columns at once
    beyond       the look past a failed step
    fdr          further signals beside the sure ones, at a false discovery rate

The tests
    fakes        a term against the best fake of each draw
    pvalues      p-values beyond the draws, and the effective number of terms

The result
    sets         the credible sets, and the evidence for every column
    likelihoods  how well each term would fit in the place of a signal's lead
    marginals    the ordinary regression of y on each column
"""
