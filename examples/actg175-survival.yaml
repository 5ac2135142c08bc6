# ACTG 175 (Hammer et al. 1996): time to a 50% fall in CD4 count, AIDS or death, on two of its arms.
# See actg175.yaml for the data.
name: ACTG 175 survival
data: {source: actg175.txt, id: pidnum}
outcome: {column: days, type: survival, event: cens, event_value: 1, horizon: 1000, unit: days, better: higher}
treatment: {column: arms, reference: 1, arms: [1, 2]}
modifiers: [age, wtkg, karnof, cd40, cd80, hemo, homo, drugs, race, gender, str2, symptom]
propensity: {known: 0.5}
labels:
  cens: progression
  arms[1]: zidovudine with didanosine
  arms[2]: zidovudine with zalcitabine
  wtkg: weight (kg)
  karnof: Karnofsky score
  cd40: baseline CD4 count
  cd80: baseline CD8 count
  hemo: haemophilia
  homo: homosexual activity
  drugs: intravenous drug use
  race: non-white race
  gender: male sex
  str2: earlier antiretrovirals
  symptom: symptoms
