"""The methods that estimate a rule, one subpackage each, and the steps that they all take."""
