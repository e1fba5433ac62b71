"""Columns, formulas and roles in; lifelines' frames out. In between lies the record of a fit."""

__all__: list[str] = []
