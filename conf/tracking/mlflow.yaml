name: mlflow
uri: null            # by default MLFLOW_TRACKING_URI, else output_dir/mlflow.db
experiment: rlslab   # the MLflow experiment that holds the runs
