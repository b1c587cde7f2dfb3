"""Labels from boosted trees, as models of format 1 hold them. Stored models rely on every feature here."""
