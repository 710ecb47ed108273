format_version: 3
title: When is RLS worth its cost?
question: >
  NLMS takes about n operations for each sample of a filter with n taps, affine projection a few
  times that, and RLS n² unless it has the form of a lattice. On which inputs does RLS earn the
  difference?

data: fir
data.taps: 64
steps: 12000
trials: 6
rank_by: misalignment_db

# Each method gets a slow and a fast setting. On white input, NLMS matches RLS at μ = n(1 − λ).
grid:
  estimator.mu: [0.04, 0.2]
  lambda: [0.997, 0.9994]

contenders:
  - {label: NLMS, estimator: nlms}
  - {label: APA, estimator: apa}
  - {label: RLS, estimator: rls}
  - {label: Lattice, estimator: lattice}

scenarios:
  - {label: White}
  - {label: Speech-like, data.input: speech}
  - {label: "White, new path", data.change: 0.6}
  - {label: "Speech-like, new path", data.input: speech, data.change: 0.6}

finding:
  text: >
    On speech-like input, where RLS ends {{ (nlms_speech.error - rls_speech.error) | digits(2) }} dB
    nearer to the path than NLMS and {{ (apa_speech.error - rls_speech.error) | digits(2) }} dB nearer
    than APA. On white input it only starts sooner: NLMS ends within
    {{ max(abs(nlms.error - rls.error), abs(nlms_new.error - rls_new.error)) | digits(1) }} dB of it,
    also after a change of path. When the path changes under speech, APA recovers first, and has an
    ERLE of {{ apa_both.erle_db }} dB against {{ rls_both.erle_db }}. For each sample RLS takes
    {{ (rls.seconds_per_sample / nlms.seconds_per_sample) | digits(1) }} times as long as NLMS, and the
    lattice {{ (lattice.seconds_per_sample / nlms.seconds_per_sample) | digits(1) }} times.
  figure: learning-by-scenario
  names:
    rls: best("RLS", "White")
    lattice: best("Lattice", "White")
    nlms: best("NLMS", "White")
    rls_new: best("RLS", "White, new path")
    nlms_new: best("NLMS", "White, new path")
    rls_speech: best("RLS", "Speech-like")
    apa_speech: best("APA", "Speech-like")
    nlms_speech: best("NLMS", "Speech-like")
    rls_both: best("RLS", "Speech-like, new path")
    apa_both: best("APA", "Speech-like, new path")
  conditions:
    - nlms_speech.error > apa_speech.error > rls_speech.error + 6
    - abs(nlms.error - rls.error) < 3 and abs(nlms_new.error - rls_new.error) < 3
    - apa_both.erle_db > rls_both.erle_db
