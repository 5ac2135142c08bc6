# Pancreatitis after ERCP, on rectal indomethacin or placebo (Elmunzer et al. 2012): a trial of 602 patients.
# The data are indo_rct, from the R package medicaldata. `make gallery` runs this plan.
name: Indomethacin
data: {source: indo_rct.csv, id: id}
outcome: {column: outcome, type: binary, event_value: 1_yes, better: lower}
treatment: {column: rx, reference: 0_placebo}
derive:
  male: gender == "2_male"
  sphincter_dysfunction: sod == "1_yes"
  earlier_pancreatitis: pep == "1_yes"
modifiers: [age, risk, male, sphincter_dysfunction, earlier_pancreatitis]
subgroups: [sphincter_dysfunction, {column: age, cuts: [45]}]
propensity: {known: 0.5}
labels:
  outcome: cases of pancreatitis
  rx[0_placebo]: placebo
  rx[1_indomethacin]: indomethacin
  risk: risk score
  male: male sex
  sphincter_dysfunction: sphincter of Oddi dysfunction
  earlier_pancreatitis: pancreatitis after an earlier ERCP
