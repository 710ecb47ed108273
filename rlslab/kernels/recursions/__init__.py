"""One file for each method. Each defines a `Recursion`, which the driver runs."""
