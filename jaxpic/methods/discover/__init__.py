"""`jaxpic.discover`. The `function` has a `run` of PIC, and a `search` that goes on from it.

That rests on `evidence` and `pvalues`, and ends in credible `sets`.
"""
