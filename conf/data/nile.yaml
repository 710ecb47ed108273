# The yearly flow of the Nile at Aswan, 1871 to 1970, as a level in noise.
name: nile
