"""The laboratory: runs, sweeps, searches and their reuse. It needs no Hydra and prints nothing."""
