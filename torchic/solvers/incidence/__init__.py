"""The NPMLE of cumulative incidence under competing risks (Hudgens, Satten and Longini 2001)."""
