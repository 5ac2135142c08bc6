# Real data: who gained from job training in the National Supported Work experiment?
# LaLonde (1986), in the sample of Dehejia and Wahba (1999).
name: nsw
data: {source: nsw.csv}
outcome: {column: earnings_1978, type: continuous, better: higher}
treatment: {column: programme, reference: no training}
modifiers: [age, education, black, hispanic, married, no_degree, "log(earnings_1974 + 1)", "log(earnings_1975 + 1)"]
method: {name: benefit_score}
labels:
  earnings_1978: earnings in 1978 ($)
  education: years of education
  no_degree: no high-school degree
