# Survival after surgery for colon cancer (Moertel et al. 1995): a three-arm trial of 929 patients.
# The data are colon, from the R package survival. `make gallery` runs this plan.
name: Colon cancer
data: {source: colon.csv, id: id}
derive:
  years: time / 365.25
  gender: if_else(sex == 1, "male", "female")
outcome: {column: years, type: survival, event: status, event_value: 1, horizon: 5, unit: years, better: higher}
treatment: {column: rx, reference: Obs}
modifiers: [age, gender, obstruct, adhere, node4]
eligibility: [{column: etype, among: [2]}]    # each patient has a row for recurrence (1) and one for death (2)
compare: [{name: policy_tree, depth: 2}]
labels:
  status: death
  rx[Obs]: observation
  rx[Lev]: levamisole
  rx[Lev+5FU]: levamisole with fluorouracil
  gender: sex
  obstruct: obstruction of the colon
  adhere: adherence to nearby organs
  node4: over four positive nodes
