"""Outbreaks among people who live, learn and work in places."""

from multistate.contact.outbreak import Outbreak
from multistate.contact.population import Population
from multistate.contact.running import run, scale_to_r0
from multistate.contact.sweden import synthetic_register

__all__ = ["Outbreak", "Population", "run", "scale_to_r0", "synthetic_register"]
