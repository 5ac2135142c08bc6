# The four-arm ACTG 175 trial (Hammer et al. 1996): 2,139 patients with HIV.
# The data are not included. Write ACTG175 from the R package speff2trial to a text file, then:
#   blipflow run examples/actg175.yaml --data actg175.txt
# To compare two arms only, use: treatment: {column: arms, reference: 1, arms: [1, 2]}
name: ACTG 175
data: {source: actg175.txt, id: pidnum}
outcome: {column: cd420, type: continuous, better: higher}
treatment: {column: arms, reference: 0}
modifiers: [age, wtkg, karnof, cd40, cd80, hemo, homo, drugs, race, gender, str2, symptom]
labels:
  cd420: CD4 count at 20 weeks
  arms[0]: zidovudine
  arms[1]: zidovudine with didanosine
  arms[2]: zidovudine with zalcitabine
  arms[3]: didanosine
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
