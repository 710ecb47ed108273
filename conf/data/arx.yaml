# A simulated dynamic system with an input u and an output y.
name: arx
noise: 1             # standard deviation of the noise
tails: null          # heavy tails: Student's t with these degrees of freedom
outliers: 0          # share of the outputs that a spike hits
outlier_size: 100    # size of a spike, in units of `noise`
missing: 0           # share of the outputs that are missing
idle: never          # what the excitation does while idle (never, zero, constant)
idle_from: 0.25      # when idling starts, as a share of the steps
idle_until: 0.75     # when it ends
a: [-1.5, 0.7]       # a1, a2, …; their number is the order na
b: [1.0, 0.5]        # b1, b2, …; their number is the order nb
nk: 1                # delay of the input
input: binary        # the input u (binary, white, sine, step)
period: 20           # steps in a period of the sine, or before the step
noise_model: output  # white noise on the output, white or coloured noise in the equation, or C/D on the output (output, white, coloured, box_jenkins)
c: [-0.7, 0.2]       # coloured noise is e(t) + c1·e(t−1) + …
d: [-0.85]           # box_jenkins noise also goes through 1/(1 + d1·q⁻¹ + …)
feedback: 0          # closes the loop: u = r − feedback·y, where r is data.input
reference: true      # in a closed loop, offer the lags of r as instruments
a_after: null        # a after the plant changes
b_after: null        # b after the plant changes
change_at: 0.5       # when it changes, as a share of the steps
