"""The paper's figures and tables, for `mempi reproduce`."""
