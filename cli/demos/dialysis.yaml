# Simulated data, one row per dialysis session: when does a larger dialyser give a larger convection volume?
name: dialysis
data: {source: dialysis.csv, id: patient, time: date}
outcome: {column: convection_litres, type: continuous, better: higher}
treatment: {column: dialyser, reference: standard}
modifiers: [age, sex, access, diabetes, haemoglobin, albumin, "lag(dialyser)"]
confounders: ["lag(convection_litres)"]      # each patient's first session has no lag, and is left out
method: {name: penalized_g, correlation: exchangeable}
labels:
  convection_litres: convection volume (litres)
  dialyser[large]: the large dialyser
  dialyser[standard]: the standard dialyser
