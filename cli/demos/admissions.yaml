# Simulated data: which heart-failure patients are admitted less often on a new drug?
name: admissions
data:
  source: admissions.csv       # relative to this file
  id: patient_id
outcome:
  column: admissions
  type: count
  better: lower
  exposure: years              # follow-up differs, so compare rates
treatment: {column: drug, reference: usual care}
modifiers: [age, sex, egfr, diabetes, ejection_fraction, nyha, region]   # candidates for the rule
confounders: [deprivation, "log(cost)"]                                  # adjusted for, never in the rule
inference: {bootstrap: 200, folds: 5}
seed: 1
labels:                        # optional wording for the report
  egfr: eGFR
  ejection_fraction: ejection fraction (%)
  nyha: NYHA class
  years: year
  drug[new drug]: the new drug
