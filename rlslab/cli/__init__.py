"""The command line: Hydra entry, commands and terminal output."""
