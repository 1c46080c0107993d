"""The back ends of the search: what fits a model, surveys X and draws fakes.

The questions
    base         `BackEnd`, with the three questions that it answers. Read this first.
    fit          a fitted model, as a working linear model
    survey       every term's score, from the products of X with a fit
    tails        scores of terms of different widths, restated on one degree of freedom

The back ends
    on_rows      `RowBackEnd`, the base of all that have the rows of X
    choice       which of those a job gets
    host, draws  the one in NumPy, and its permutations and sign flips
    device       the one that streams X to compiled kernels

The fits
    rows         how a column is read, and the span of the kept columns
    fitters      least squares, and any family by its compiled code
    newton       logistic and Poisson fits in NumPy
    single_fits  many of those at once, each of one column

The guards against a few rows
    clipping     Huber's residuals, where the tails are heavy
    discounts    lower scores for the terms that rest on few rows
    own_test     a term's test on its own, by all the sign flips of its rows

After the search
    review       names, excluded columns and the audit of precision
"""
