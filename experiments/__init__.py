"""The paper's test problems."""
