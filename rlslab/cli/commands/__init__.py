"""A file for each command. Its `main(arguments, terminal)` parses, calls and displays."""
