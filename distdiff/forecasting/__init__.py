"""The pipeline from a panel to a table; the ensemble and its stored form."""
