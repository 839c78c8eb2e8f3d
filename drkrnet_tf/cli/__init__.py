"""Commands that parse arguments, call a workflow and print."""
