"""`jaxpic.discover`, and the search that `scan`, `stepwise` and `backward` share with it.

function    the public call
search      the moves: select, swap, prune and grow
forward     the steps of forward selection, with few passes over X
pairs       the proposals of two columns at once
fakes       the tests of a term against the fakes
pvalues     a p-value from the best fake of each draw
sets        the credible sets, and the evidence for every column
checkpoint  the file from which a killed search resumes
"""
