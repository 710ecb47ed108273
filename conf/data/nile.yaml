# The yearly flow of the Nile at Aswan, 1871 to 1970.
name: nile
