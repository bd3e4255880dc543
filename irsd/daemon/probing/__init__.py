"""Carries probes to the boards and the radio, and readings back."""
