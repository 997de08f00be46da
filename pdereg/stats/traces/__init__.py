"""Traces and determinants of the hat matrix, dense or from random probes."""
