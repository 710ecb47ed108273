"""Results to and from MLflow. Importing this package does not import MLflow."""

from rlslab.tracking.results import load_results

__all__ = ["load_results"]
