"""`HiddenAttackAnalysis`, and the results that hand back a new one."""
