"""Users' arrays, frames and labels as checked rows."""
