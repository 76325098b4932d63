"""Tests of whether a fitted model suits its data. None fits the model again."""
