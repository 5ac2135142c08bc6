format_version: 1
name: study
data:
  missing_values: {}
  as_written: []
  source: /tmp/fx/extract.csv
  id: patient
outcome:
  column: visits
  type: count
  better: lower
treatment:
  column: drug
  reference: usual
modifiers:
- age
- region
forced: []
confounders:
- log(cost)
propensity: {}
method:
  name: pdr
  cutoff: 0.0
  variant: default
  penalty: lasso
  exposure: rate
  baseline: linear
  tuning: criterion
compare: []
inference:
  bootstrap: 4
  resample: n
  folds: 3
  split: true
  learner: linear
  repeats: 25
  level: 0.95
  sandwich: hc3
eligibility: []
expectations: []
missing:
  outcome: stop
  covariates: stop
  imputations: 10
labels: {}
seed: 1
