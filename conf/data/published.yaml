# Public series of climate and economics, each with a textbook regression.
name: published
series: co2  # which series (co2, sea_temperature, sunspots, inflation, interest)
