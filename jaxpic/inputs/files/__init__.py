"""The readers of the command line.

`study` combines the files of one analysis. For each table, `formats` finds its format, `delimited`
or `workbook` splits it into rows, `layout` finds the header and the data, `cells` parses the
values, and `sheet` names the columns. `samples` and `plink` add the conventions of genetics.
"""
