"""Results to and from MLflow. Importing this package does not import MLflow."""

from rlslab.tracking.failures import StoreError, StoreWarning
from rlslab.tracking.results import load_results

__all__ = ["StoreError", "StoreWarning", "load_results"]
