# A simulated dynamic system with an input u and an output y.
name: arx
noise: 1             # standard deviation of the noise
tails: null          # makes the noise Student's t, with these degrees of freedom
outliers: 0          # fraction of the outputs that are outliers
outlier_size: 100    # size of an outlier, in units of `noise`
missing: 0           # fraction of the outputs that are missing
idle: never          # holds the regressors or the input still for a part of the run (never, zero, constant)
idle_from: 0.25      # start of that part, as a fraction of the steps
idle_until: 0.75     # end of that part, as a fraction of the steps
a: [-1.5, 0.7]       # coefficients a1, a2, … of the past outputs; their number is na
b: [1.0, 0.5]        # coefficients b1, b2, … of the inputs; their number is nb
nk: 1                # delay of the input, in steps
input: binary        # kind of input signal u (binary, white, sine, step)
period: 20           # period of the sine, or time of the step, in steps
noise_model: output  # where the noise enters, and whether it is autocorrelated (output, white, coloured, box_jenkins)
c: [-0.7, 0.2]       # c1, c2, … in the noise e(t) + c1·e(t−1) + …, for coloured and box_jenkins
d: [-0.85]           # d1, d2, …: autoregressive coefficients of the box_jenkins noise
feedback: 0          # gain of a controller u = r − feedback·y, with data.input as set point r
reference: true      # with feedback, supply the lags of r as instruments
a_after: null        # new values of a, for a plant that changes
b_after: null        # new values of b, for a plant that changes
change_at: 0.5       # time of that change, as a fraction of the steps
