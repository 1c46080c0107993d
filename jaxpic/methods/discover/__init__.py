"""`jaxpic.discover`: the `function`, its `search` past PIC, the `evidence` and the `pvalues`."""
