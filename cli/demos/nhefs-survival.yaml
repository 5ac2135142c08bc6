# Real data: does the effect of quitting smoking (1971 to 1982) on survival from 1983 differ between smokers?
# NHEFS, from the US National Center for Health Statistics, as prepared by Hernán and Robins (2020).
# An example of the method only: people who quit are often already ill, which these columns do not capture.
name: nhefs-survival
data: {source: nhefs-survival.csv, id: seqn}
outcome: {column: months, type: survival, event: death, horizon: 120, unit: months, better: higher}
treatment: {column: smoking, reference: continuing}
modifiers: [age, sex, race, cigarettes_per_day, years_smoking, weight_1971, exercise, activity]
confounders: [education]
labels:
  death: death
  smoking[quitting]: quitting smoking
  smoking[continuing]: continued smoking
  cigarettes_per_day: cigarettes per day
  years_smoking: years of smoking
  weight_1971: weight in 1971 (kg)
