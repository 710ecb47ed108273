"""What each figure shows, as plain descriptions that Plotly and Matplotlib both draw."""
