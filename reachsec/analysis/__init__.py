"""The class `HiddenAttackAnalysis`, which checks what a user asks and hands the work on."""
