"""The linear mixed model of `kinship`, as a change of rows that is made before the search.

    y = X b + g + e,    Var(g + e) = s^2 V,    V = h K + (1 - h) I.

Multiplied by V^-1/2, the rows are uncorrelated and of one variance, so the search is the usual one.

    model        the steps in order: check, decompose, fit h, whiten, search. Read this first.
    spectrum     the kinship K of the analysed rows, and its eigenvectors
    reml         the heritability h
    whitening    the change of rows, and X after it
    relatedness  the warning for a call without `kinship` whose rows look related
"""
