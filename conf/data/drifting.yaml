# A simulated regression whose parameters change over time.
name: drifting
noise: 1               # standard deviation of the noise
tails: null            # heavy tails: Student's t with these degrees of freedom
outliers: 0            # share of the outputs that a spike hits
outlier_size: 100      # size of a spike, in units of `noise`
missing: 0             # share of the outputs that are missing
idle: never            # what the excitation does while idle (never, zero, constant)
idle_from: 0.25        # when idling starts, as a share of the steps
idle_until: 0.75       # when it ends
n: 4                   # number of parameters
theta: null            # the true parameters; by default 1, −1.5, 2, −2.5, 1, …
condition: 1           # condition number of the regressors' covariance
complex: false         # complex regressors, parameters and noise
block: 1               # measurements in a step
noise_spread: 1        # largest over smallest standard deviation of a measurement
noise_correlation: 0   # correlation of neighbours in a block
x_noise: 0             # errors in the regressors; above 0, instruments are offered
instruments: null      # how many instruments; by default n
instrument_noise: 0.5  # errors in the instruments: more makes them weak
motion: walk           # how θ moves (walk, jumps, ramp, sine, alternating)
drift: 0.01            # standard deviation of a step of the random walk
period: 600            # steps between jumps, of a sine, or of calm plus storm
amplitude: 1           # size of a jump, of a sine, or of a ramp in one period
calm: 0.01             # alternating: the share of `drift` that is left in a calm
moving: null           # only the first this many parameters move; by default all
