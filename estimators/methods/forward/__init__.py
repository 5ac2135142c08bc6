"""Forward selection of whole terms, steps and bends, which PDR and pdWOLS use by default."""
