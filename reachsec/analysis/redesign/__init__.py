"""This package only keeps the documented import path `reachsec.analysis.redesign.sdp`."""
