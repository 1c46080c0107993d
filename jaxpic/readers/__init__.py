"""The readers of files other than genotypes, most of them for the command line.

`study` combines the files of one analysis, and `responses` those of a scan. Both start from a
`request`, and take their `covariates` alike.

A table is read in steps. `formats` finds its format. `delimited` or `workbook` splits it into rows,
`layout` finds the header and the data, and `cells` parses the values, while `parquet` needs none of
that. `sheet` then names the columns. `labels` spares the words that must not become numbers.

`samples` reads a table that has a row per sample, with `headerless` for the plain files of PLINK
and GEMMA, and `transposed` reads one that has a column per sample. `identifiers` finds the columns
of IDs, and `matching` puts the rows in the order of DATA.

`plink` has PLINK's codes and filters, `regions` the stretches of chromosomes, and `windows` finds
the variants near each phenotype. `subjects` applies the `lists` of samples and the `kinship`, whose
files `matrices` reads. `summary` reads summary statistics and their correlations.
"""
