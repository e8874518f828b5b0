"""The paper's tables and figures, each from a small file in `configs/studies/`."""
