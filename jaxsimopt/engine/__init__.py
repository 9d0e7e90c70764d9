"""How replications are made fast: keys, chunks and streaming moments. It knows no `Problem`."""
