# A simulated regression whose parameters change over time.
name: drifting
noise: 1               # standard deviation of the noise
tails: null            # makes the noise Student's t, with these degrees of freedom
outliers: 0            # fraction of the outputs that are outliers
outlier_size: 100      # size of an outlier, in units of `noise`
missing: 0             # fraction of the outputs that are missing
idle: never            # holds the regressors or the input still for a part of the run (never, zero, constant)
idle_from: 0.25        # start of that part, as a fraction of the steps
idle_until: 0.75       # end of that part, as a fraction of the steps
n: 4                   # number of parameters
theta: null            # the true parameters; by default 1, −1.5, 2, −2.5, 1, …
condition: 1           # condition number of the regressors' covariance
complex: false         # complex regressors, parameters and noise
block: 1               # number of measurements in each step
noise_spread: 1        # ratio of the largest to the smallest noise level among the measurements
noise_correlation: 0   # correlation of the noise of adjacent measurements in a step
x_noise: 0             # standard deviation of errors in the regressors; above 0, adds instruments
instruments: null      # number of instruments; by default n
instrument_noise: 0.5  # standard deviation of errors in the instruments
motion: walk           # how the parameters change (walk, jumps, ramp, sine, alternating)
drift: 0.01            # standard deviation of a step of the random walk
period: 600            # period of the jumps, the sine or the alternation, in steps
amplitude: 1           # size of a jump, amplitude of the sine, or rise of the ramp in one period
calm: 0.01             # for alternating: factor on `drift` in the slow half of a period
moving: null           # how many parameters change, from the first on; by default all
