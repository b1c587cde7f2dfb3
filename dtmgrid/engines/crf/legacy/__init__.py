"""Stored models of formats 1 and 2. Frozen: what their trees and networks are shown must not change."""
