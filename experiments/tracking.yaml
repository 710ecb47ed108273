format_version: 2
title: Tracking measured series
question: >
  On public series whose relations drift, does auto, which needs no tuning, predict as well as
  the best forgetting factor in hindsight? Does either beat repeating the last value?

data: published   # needs the datasets extra
interval: 0.95

contenders:
  - {label: auto, estimator: auto, smooth: true}
  - {label: "rls, best λ", estimator: rls, lambda: best}

scenarios:
  - {label: CO₂ at Mauna Loa, data.series: co2}
  - {label: Sea temperature, data.series: sea_temperature}
  - {label: Sunspots, data.series: sunspots}
  - {label: Inflation, data.series: inflation}
  - {label: Interest rate, data.series: interest}
