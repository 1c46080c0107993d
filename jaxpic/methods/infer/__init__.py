"""`jaxpic.infer`: intervals for a selected model, from rows that the selection did not see.

function     `infer` itself
split        which rows are held out, and whether they are enough
selector     the selecting method, and its call on the other rows
choice       what it chose: columns, curves and products
confounders  the columns that predict a kept one
study        from a choice to the result of one split
fit          the fit to the held-out rows, and its standard errors
hazards      the test of proportional hazards
aggregate    one answer from several splits
"""
