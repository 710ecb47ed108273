"""The least that a Hydra script can do to log one MLflow run: the yardstick for start-up."""

import os

import hydra
from omegaconf import DictConfig


@hydra.main(version_base="1.3", config_path=None)
def main(config: DictConfig) -> None:
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    import mlflow

    mlflow.set_tracking_uri("sqlite:///bare.db")
    with mlflow.start_run():
        mlflow.log_param("lambda", 0.99)
        mlflow.log_metric("error", 0.1)


if __name__ == "__main__":
    main()
