"""Results as tables of aggregates. No table holds a patient's own values.

A table that holds counts of patients applies the plan's disclosure threshold itself, through `protection.py`.
"""
