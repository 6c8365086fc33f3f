"""A cohort model as a spreadsheet whose formulas are live."""
