"""Forecasts, robust day plans and equipment sizes for one site."""
