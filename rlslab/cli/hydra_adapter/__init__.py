"""All use of Hydra and OmegaConf: a command line and its config files in, requests for runs out."""
