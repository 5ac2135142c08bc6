# Right heart catheterization in the SUPPORT study (Connors et al. 1996): 5,735 intensive-care patients.
# The data are not included. Take rhc.csv from migariane/TutorialComputationalCausalInferenceEstimators, then:
#   blipflow run examples/rhc.yaml --data rhc.csv
name: Right heart catheterization
data: {source: rhc.csv, id: patient}
outcome: {column: death_d30, type: binary, better: lower}
treatment: {column: rhc, reference: No}
modifiers: [age, sex, race, edu, income, insurance_class, category, carcinoma, no_resus, surv2md1, das2d3pc,
  aps, scoma1, meanbp1, wblc1, hrt1, resp1, temp1, pafi1, alb1, hema1, bili1, crea1, sod1, pot1, paco21, ph1,
  weight_kg, resp, card, neuro, gastr, renal, meta, hema, seps, trauma, ortho, cardiohx, chfhx, dementhx,
  psychhx, chrpulhx, renalhx, liverhx, gibledhx, malighx, immunhx, transhx, amihx]
labels:
  death_d30: 30-day deaths
  rhc[Yes]: catheter
  rhc[No]: no catheter
  edu: years of education
  insurance_class: insurance
  category: disease
  carcinoma: cancer
  no_resus: do-not-resuscitate order
  surv2md1: predicted two-month survival
  das2d3pc: Duke activity status
  aps: APACHE score
  scoma1: coma score
  meanbp1: mean blood pressure
  wblc1: white cell count
  hrt1: heart rate
  resp1: respiratory rate
  temp1: temperature
  pafi1: PaO2/FiO2
  alb1: albumin
  hema1: haematocrit
  bili1: bilirubin
  crea1: creatinine
  sod1: sodium
  pot1: potassium
  paco21: PaCO2
  ph1: pH
  weight_kg: weight (kg)
  resp: respiratory diagnosis
  card: cardiovascular diagnosis
  neuro: neurological diagnosis
  gastr: gastrointestinal diagnosis
  renal: renal diagnosis
  meta: metabolic diagnosis
  hema: haematological diagnosis
  seps: sepsis diagnosis
  ortho: orthopaedic diagnosis
  cardiohx: cardiovascular history
  chfhx: heart failure history
  dementhx: dementia history
  psychhx: psychiatric history
  chrpulhx: lung disease history
  renalhx: renal disease history
  liverhx: liver disease history
  gibledhx: gut bleeding history
  malighx: malignancy history
  immunhx: immunosuppression
  transhx: transferred from another hospital
  amihx: myocardial infarction history
