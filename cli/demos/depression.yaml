# Simulated data: a trial with two decisions. Patients in remission at week 12 finish there.
name: depression
data: {source: depression.csv, id: participant}
outcome: {column: final_score, type: continuous, better: lower}
stages:
  - treatment: {column: first_treatment, reference: therapy}
    modifiers: [age, sex, severity, anxiety, episodes]
    propensity: {known: 0.5}
  - treatment: {column: second_treatment, reference: augmenting}
    reached: not_in_remission
    measured: [week_12, side_effects]      # so that using these at stage 1 is refused
    modifiers: [age, sex, severity, anxiety, episodes, first_treatment, week_12, side_effects]
    propensity: {known: 0.5}
labels:
  final_score: depression score at week 24
  severity: baseline severity
  episodes: earlier episodes
  first_treatment: first treatment
  week_12: score at week 12
  side_effects: side-effect burden
