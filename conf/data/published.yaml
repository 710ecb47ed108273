# Public climate and economic series, with textbook regressions.
name: published
series: co2  # which series (co2, sea_temperature, sunspots, inflation, interest)
