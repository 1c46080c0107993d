"""`backward` and `stepwise`, by an information criterion or by PIC."""
