"""An analysis in words. Every sentence on what was found is made here, from facts, and none is read back.

Warnings are worded in `core/warning_text.py`. How the analysis was done is worded in `tasks/report/methods_text.py`,
with each method's own `describe`. Templates and figures hold only headings, labels and captions.
"""
