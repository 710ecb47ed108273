name: mlflow
uri: null            # by default MLFLOW_TRACKING_URI, else output_dir/mlflow.db
experiment: null     # by default MLFLOW_EXPERIMENT_NAME, else rlslab
