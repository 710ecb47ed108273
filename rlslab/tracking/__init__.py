"""Results to and from MLflow. Importing this package does not import MLflow."""
