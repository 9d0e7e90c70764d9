"""What a solver's author reads: `problem`, `spaces`, `request` and `solver`, then `run`."""
