format_version: 2
title: The league
question: >
  Each estimator has one setting for all scenarios, as it would in service.
  Which is best where, and which is the safest choice when you do not know your scenario?

steps: 4000
trials: 20
data: drifting
data.noise: 0.3
data.instruments: 4     # so that ivrls can take part in the regressions

contenders:
  - {label: ls, estimator: ls}
  - {label: "rls, λ = 1", estimator: rls}
  - {label: "rls, λ = 0.98", estimator: rls, lambda: 0.98}
  - {label: wrls, estimator: wrls}
  - {label: kalman, estimator: kalman, estimator.q: 1e-4}
  - {label: ivrls, estimator: ivrls}
  - {label: directional, estimator: directional, lambda: 0.95}
  - {label: resetting, estimator: resetting, lambda: 0.98}
  - {label: variable, estimator: variable}
  - {label: window, estimator: window}
  - {label: els, estimator: els}
  - {label: rpem, estimator: rpem}
  - {label: "rpem, ARMAX", estimator: rpem, estimator.structure: armax}
  - {label: robust, estimator: robust}
  - {label: nlms, estimator: nlms}
  - {label: auto, estimator: auto}

scenarios:
  - {label: Static, data: static}
  - {label: Unequal noise, data: static, data.noise_spread: 100}
  - {label: Noisy regressors, data: static, data.x_noise: 0.5}
  - {label: Outliers, data: static, data.outliers: 0.05}
  - {label: Random walk, data.drift: 0.01}
  - {label: Slow walk, data.drift: 0.0005}
  - {label: One parameter moves, data.drift: 0.03, data.moving: 1}
  - {label: Jumps, data.motion: jumps}
  - {label: Alternating drift, data.motion: alternating, data.drift: 0.03, data.period: 1000}
  - {label: Idle plant, data.drift: 0.001, data.idle: constant, data.idle_until: 0.9}
  - {label: "ARX, output noise", data: arx, data.noise: 1}
  - {label: ARMAX, data: arx, data.noise: 1, data.noise_model: coloured}

finding:
  text: >
    The specialists lead where their assumptions hold: wrls under unequal noise, ivrls with noisy
    regressors, and robust among outliers. If you do not know your scenario, {{ verdict }}
  figure: error-by-contender
  conditions:
    - run("wrls", "Unequal noise").ratio < 1.1
    - run("ivrls", "Noisy regressors").ratio < 1.1
    - run("robust", "Outliers").ratio < 1.1
    - '"is the best all-round choice" in verdict'
