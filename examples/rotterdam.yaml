# Survival of node-positive patients of the Rotterdam tumour bank, by hormone therapy (Royston and Altman 2013).
# The data are rotterdam, from the R package survival. `make gallery` runs this plan.
name: Rotterdam tumour bank
data: {source: rotterdam.csv, id: pid}
derive: {years: dtime / 365.25}
outcome: {column: years, type: survival, event: death, horizon: 5, measure: risk, unit: years, better: lower}
treatment: {column: hormon, reference: 0}
modifiers: [age, size, log(nodes), log(er + 1), log(pgr + 1)]
confounders: [meno, grade, chemo, year]
eligibility: [{column: nodes, min: 1}]
inference: {population: overlap}
labels:
  death: death
  hormon[0]: no hormone therapy
  hormon[1]: hormone therapy
  size: tumour size (mm)
  nodes: positive nodes
  er: oestrogen receptors
  pgr: progesterone receptors
  meno: past the menopause
  chemo: chemotherapy
  year: year of surgery
