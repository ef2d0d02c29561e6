"""The stock models, and how each is fitted: to a survey of biomass, to indices, and quickly for a closed loop."""
