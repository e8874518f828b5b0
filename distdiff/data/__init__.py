"""Files and DataFrames -> one panel type -> splits, scaling and windows."""
