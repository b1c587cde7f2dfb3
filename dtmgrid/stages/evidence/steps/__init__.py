"""The stage that weighs outside evidence against the bound: a step for each kind, on the input's grid."""
