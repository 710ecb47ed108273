# Your own table, from text, Excel, Parquet, NumPy, MATLAB or WAV.
name: file
path: null          # the file to read, or a list with a file for each record
y: null             # the column to explain; without a header, columns are c1, c2, …
x: []               # regressors: columns, or expressions such as a*b, lag(y,7) and C(shift)
u: []               # inputs of an ARX model: columns, or expressions such as sign(v)
na: 0               # how many past values of y are regressors
nb: 1               # how many values of each input are regressors
nk: 1               # the delay of each input, in rows
intercept: true     # fit a constant, named const
demean: false       # subtract each column's mean over the fitted rows
degree: 1           # use the powers of each x column up to this one
lag_degree: 1       # use the powers of each lag up to this one
cross_terms: false  # with data.lag_degree, use the products of different lags too
input_degree: 1     # use the powers of each input's lags
friction: false     # use the sign of each input too, as dry friction needs
integrator: false   # besides the data.na poles, the model has one at exactly 1
instruments: []     # every instrument but the intercept
reference: null     # the set point of a closed loop, whose lags serve as instruments
weights: null       # a column of relative weights; 0 leaves a row out
noise_var: null     # a column with the variance of each row's noise
time: []            # the column of time stamps, or a date and a time column
sample_time: null   # the time between rows, if not that of data.time
resample: null      # put the rows on an even grid with this step; true chooses it
record: null        # the column that tells separate records of one plant apart
missing: []         # numbers or words that mean missing, besides blank, NA and #N/A
holdout: 0          # the share of rows at the end that is only scored
rows: null          # the first and the last row of data to use, as in [100, 2000]
at_rest: false      # the plant starts from rest, which takes the place of the intercept
validation: null    # another file with the same columns, which is only scored
validation_y: null  # the validation record's column for data.y
validation_u: []    # its columns for data.u
validation_x: []    # its columns for data.x
sep: null           # the separator of a text file (comma, semicolon, tab, space, pipe)
decimal: null       # the decimal mark (point, comma)
thousands: null     # the thousands mark (comma, point, space, apostrophe)
encoding: null      # the encoding of a text file, such as cp1252
header: null        # whether the first line after data.skip names the columns
skip: 0             # how many lines to ignore at the top
dayfirst: null      # whether 01/02/2024 is the first of February
sheet: null         # the sheet of a workbook, by name or by number from 1
variable: null      # the matrix or struct of a .mat or .npz file
