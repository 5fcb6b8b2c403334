"""CSV, TSV, Excel, Stata, SAS and SPSS files as Arrow batches. `opening` is the way in."""
