# Arrays of regressors x and outputs y from a NumPy .npz file.
name: arrays
path: null  # an .npz file with x and y, and any of theta, instruments, weights, noise_cov
holdout: 0  # the share of rows at the end that is only scored
