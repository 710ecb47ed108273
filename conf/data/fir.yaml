# An echo path for a filter to learn, or a channel to equalise.
name: fir
taps: 32            # the length of the filter and the path
input: white        # the input; qpsk is the equaliser's case (white, coloured, speech, qpsk)
response: decaying  # the path's impulse response (decaying, sparse)
snr: 30             # the ratio of signal to noise, in dB
pauses: null        # share of the time without input; by default 0.2 of speech
change: null        # the path changes after this share of the steps
channel: null       # with qpsk, the channel; by default [0.3, 0.9, -0.3j]
delay: null         # with qpsk, the delay of the symbols; by default the middle one
