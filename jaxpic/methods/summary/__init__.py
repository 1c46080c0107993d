"""`jaxpic.discover_summary`: the search of `discover`, on z-scores and correlations.

function        `discover_summary` itself
study           the two inputs, read and matched, without the variants that cannot be used
contradictions  the z-scores that their neighbours' rule out
back_end        the fits, surveys and fakes that a matrix of correlations gives
"""
