# Time to a first skin event in CDISC's pilot project (credit: CDISC), from two unedited ADaM files.
# The data are not included. Put adsl.xpt and adtte.xpt, of cdisc-org/sdtm-adam-pilot-project, beside this plan, then:
#   blipflow run adam.yaml
name: Skin events
data:
  tables: {adsl: adsl.xpt, adtte: adtte.xpt}
  query: select * from adsl join adtte using (USUBJID) where PARAMCD = 'TTDE'
  id: USUBJID
derive:
  elderly: AGE >= 75
  years_ill: years(DISONSDT, TRTSDT)
outcome: {column: AVAL, type: survival, event: CNSR, event_value: 0, horizon: 120, unit: days, better: higher}
treatment: {column: TRT01A, reference: Placebo}
modifiers: [elderly, SEX, years_ill, MMSETOT]
eligibility: [{column: SAFFL, among: [Y]}]
labels: {CNSR: a skin event, elderly: Aged 75 or more, years_ill: Years since onset, MMSETOT: MMSE}
