# Real data: who gains most weight (1971 to 1982) on quitting smoking?
# NHEFS, from the US National Center for Health Statistics, as prepared by Hernán and Robins (2020).
# An example of the method only: weight is one small part of the choice, and quitting is far better for health.
name: nhefs-weight
data: {source: nhefs-weight.csv, id: seqn}
outcome: {column: weight_change, type: continuous, better: lower}
treatment: {column: smoking, reference: continuing}
modifiers: [age, sex, race, cigarettes_per_day, years_smoking, weight_1971, exercise, activity]
confounders: [education, age^2, cigarettes_per_day^2, years_smoking^2, weight_1971^2]
missing: {outcome: drop}
labels:
  weight_change: weight change (kg)
  smoking[quitting]: quitting smoking
  smoking[continuing]: continued smoking
  cigarettes_per_day: cigarettes per day
  years_smoking: years of smoking
  weight_1971: weight in 1971 (kg)
