"""Models of measured columns: their structure, what they do, and the fitted `Model`."""
