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

finding:
  text: >
    Yes. Without tuning, the prediction error of auto is {{ min(to_rls) }} to {{ max(to_rls) }} times
    that of the best forgetting factor in hindsight. It beats repeating the last value on
    {{ to_baseline | select("lt", 1) | list | length }} of the {{ to_rls | length }} series.
  figure: error-by-scenario
  names:
    to_rls: ratios("auto", "rls, best λ")
    to_baseline: each("auto") | map(attribute="over_baseline") | list
  conditions:
    - max(to_rls) < 1.05
