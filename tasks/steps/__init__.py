"""The steps that only the flow has: those that read the extract, and write the report and the run folder."""
