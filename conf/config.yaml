defaults:
  - _self_
  - estimator: rls
  - data: arx
  - tracking: mlflow
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

lambda: 1.0          # forgetting factor in (0, 1], or best to search for it
p0: null             # initial covariance; by default the estimator's own, and inf on files
steps: 2000          # steps of a simulated trial
trials: 100          # Monte Carlo trials
seed: 0              # decides the data of every trial
output_dir: outputs  # holds all that is written
format: table        # table, or json for one object a line
threads: null        # threads for a run; by default the cores it may use
plugins: []          # Python files with your own estimators, data or metrics
experiment: null     # a study's name, or the path of a study file
metrics: []          # your own metrics, to compute beside the built-in ones
rank_by: null        # the metric that ranks a sweep; by default the one that suits the data
interval: null       # on measured data, add prediction intervals of this level, such as 0.95
smooth: false        # on measured data, add each row's estimate from all the rows
derive: {}           # named functions of the parameters and dt, as in derive.tau=-dt/log(-a1)
model: null          # a file to save the model of a run on measured data to
residual: null       # a WAV file for what the filter leaves of data=audio; in a sweep, the best one
fresh: false         # run a sweep again instead of reusing stored runs
report: false        # write a page for a single run too
export: false        # a report's figures as PDF and PNG: true for all, first, or their names

hydra:
  output_subdir: null
  sweeper:
    params: {}
  job:
    name: rlslab
    chdir: false
