# Seizures in four fortnights, on progabide or placebo (Thall and Vail 1990): a trial of 59 patients.
# The data are epil, from the R package MASS. `make gallery` runs this plan.
name: Epilepsy
data: {source: epil.csv, id: subject, time: period}
outcome: {column: y, type: count, better: lower}
treatment: {column: trt, reference: placebo}
modifiers: [age, log(base)]
labels: {y: seizures, base: seizures in the eight weeks before}
