"""The readers of the command line.

`study` combines the files of one analysis. For each table, `formats` finds its format, `delimited`
or `workbook` splits it into rows, `layout` finds the header and the data, `cells` parses the
values, and `sheet` names the columns. `samples` and `plink` add the conventions of genetics.

`responses` does the work of `study` for a scan. `transposed` reads the tables with a column per
sample, such as phenotype BED files, and `windows` finds the variants near each phenotype.
"""
