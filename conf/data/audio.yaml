# Two signals from WAV files, for cancelling an echo or a noise.
name: audio
input: null           # the WAV file with the reference, such as the far end
output: null          # the WAV file to clean, such as the microphone's
path: null            # in their place, one WAV file with a channel for each
input_channel: null   # the input's channel, from 1; in data.path, 1
output_channel: null  # the output's channel; in data.path, 2
taps: 256             # the length of the filter
delay: 0              # samples by which the input is delayed before the first tap
