"""The `auto` nuisance models: simple ones, unless a cross-fitted stack of learners clearly predicts better."""
